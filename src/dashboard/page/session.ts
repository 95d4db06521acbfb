import { TOKEN_HEADER } from '../protocol.js';

// Not a cookie, which the browser would also send to every other port of 127.0.0.1.
const STORAGE_KEY = 'kedge-session';

export const tokenInAddress = (): string | undefined => /^#token=(.*)$/.exec(location.hash)?.[1];

/** Exchanges the link's token, if there is one. A tab that has a session keeps it if that fails. */
export async function openSession(): Promise<{ session: string } | { refusal: string }> {
  const token = tokenInAddress();
  let refusal = 'This tab needs a link';
  if (token !== undefined) {
    history.replaceState(null, '', '/');
    try {
      const response = await fetch('/api/session', { method: 'POST', headers: { [TOKEN_HEADER]: token } });
      if (response.ok) sessionStorage.setItem(STORAGE_KEY, await response.text());
      refusal = 'This link has been used, or is not the newest';
    } catch {
      refusal = 'The dashboard does not answer';
    }
  }
  const session = sessionStorage.getItem(STORAGE_KEY);
  return session ? { session } : { refusal };
}
