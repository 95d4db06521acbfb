import * as z from 'zod/mini';
import { RpcFault, type RpcSocket } from './truenas-socket.js';
import { type Login, LoginRefused, WRONG_SECRET } from './truenas-transport.js';

const verdictSchema = z.object({ response_type: z.string(), urls: z._default(z.array(z.string()), []) });

const MECHANISMS = { password: 'PASSWORD_PLAIN', api_key: 'API_KEY_PLAIN' };
const EXPIRED = { password: 'the password has expired', api_key: 'the API key has expired or was revoked' };

/** The array gives only a word. */
function reasonOf({ response_type, urls }: z.infer<typeof verdictSchema>, { auth }: Login): string {
  const meaning = new Map([
    ['AUTH_ERR', WRONG_SECRET[auth]],
    ['EXPIRED', EXPIRED[auth]],
    ['OTP_REQUIRED', 'the user needs a second factor; set auth = api_key'],
    ['DENIED', 'the user has no right to the API'],
    ['REDIRECT', `this is the standby controller; set api to the active one, at ${urls.join(' or ')}`],
  ]).get(response_type);
  return meaning ? `${meaning} (${response_type})` : `the array answered ${response_type}`;
}

/** By `auth.login_ex`, as `auth.login` gives no reason and is gone in release 27. */
export async function logIn(socket: RpcSocket, login: Login): Promise<void> {
  const { auth, username, password } = login;
  const request = {
    mechanism: MECHANISMS[auth],
    username,
    [auth]: password,
    login_options: { user_info: false },
  };
  await socket.opened;
  const answer = await socket.call('auth.login_ex', [request]).catch((error: unknown) => {
    throw error instanceof RpcFault ? new LoginRefused(error.message) : error;
  });
  const verdict = verdictSchema.safeParse(answer).data;
  if (!verdict) throw new Error('the answer to auth.login_ex is not that of TrueNAS');
  if (verdict.response_type !== 'SUCCESS') throw new LoginRefused(reasonOf(verdict, login));
}
