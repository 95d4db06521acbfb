import { createHmac } from 'node:crypto';

export const TOKEN = 'a token for tests';
export const BODY = '{"ref":"refs/heads/main","message":"größer"}';

export const hookSecret = (name = 'hook', token = TOKEN) => ({
  apiVersion: 'kedge/v1',
  kind: 'Secret',
  metadata: { name, namespace: 'system' },
  spec: { data: { token } },
});

export const hmac = (key, text, encoding = 'hex') => createHmac('sha256', key).update(text).digest(encoding);
export const asGitHub = (token = TOKEN) => ({ 'x-hub-signature-256': `sha256=${hmac(token, BODY)}` });

export async function hookUrl(box, source) {
  return `http://${(await box.client.daemon.status({})).webhookAddress}/hooks/${source}`;
}

export async function deliver(box, source, headers = asGitHub(), body = BODY) {
  const response = await fetch(await hookUrl(box, source), { method: 'POST', headers, body });
  return { status: response.status, text: await response.text() };
}
