import type * as z from 'zod/mini';
import { messageOf } from '../../errors.js';

// What TrueNAS's two APIs have in common. Both lead to the same methods of its middleware.

export const MOST_BYTES = 64 * 2 ** 20;

export interface Login {
  api: string;
  auth: 'password' | 'api_key';
  username: string;
  /** Or the API key. */
  password: string;
  insecure: boolean;
}

export type Collection =
  'pool.dataset' | `iscsi.${'global' | 'portal' | 'initiator' | 'target' | 'extent' | 'targetextent'}`;

/** Fields and the values that they must equal. */
export type Filter = Record<string, string | number>;

export type Call = { collection: Collection } & (
  | { verb: 'config' }
  | { verb: 'query'; filter: Filter; offset?: number }
  | { verb: 'create'; fields: object }
  | { verb: 'update'; id: string; fields: object }
  | { verb: 'delete'; id: string | number }
  | { verb: 'delete'; collection: 'iscsi.targetextent'; id: number; force: true }
);

/** It never sends a call twice, as one whose answer was lost may have been carried out. */
export interface Transport {
  readonly name: string;
  /** Whether a query gives only a page, from its `offset` on. */
  readonly isPaged: boolean;
  nameOf(call: Call): string;
  /** Its errors may quote the array, and so a secret. */
  send(call: Call, signal: AbortSignal): Promise<unknown>;
}

export class LoginRefused extends Error {
  constructor(reason: string) {
    super(`the login was refused: ${reason}`);
  }
}

export const WRONG_SECRET = {
  password: 'the username or the password is wrong',
  api_key: 'the username or the API key is wrong, or the key was revoked',
};

export function whyUnreachable(error: unknown): string {
  // An error that stands for several addresses has only a code.
  const reason = messageOf(error) || 'cannot connect';
  if (!/certificate/i.test(reason)) return reason;
  return `${reason}; give the array a certificate that this host trusts, or set insecure`;
}

export const basicCredentials = ({ username, password }: Login): string =>
  Buffer.from(`${username}:${password}`).toString('base64');

/** Gives nothing if the text is not JSON of that shape. */
export function parseJson<T>(schema: z.ZodMiniType<T>, text: string): T | undefined {
  try {
    return schema.safeParse(JSON.parse(text)).data;
  } catch {
    return undefined;
  }
}
