import type { NotifierSpec } from '../../crds/notifier.js';
import { command } from '../config/language/converters.js';
import { valueOfKey } from '../config/language/data.js';
import { formatPath, secretPathOf } from '../config/language/object-path.js';
import { KedgeError, messageOf } from '../errors.js';
import type { Reader } from '../runtime/controller.js';
import { readData } from '../secrets/data-reader.js';
import type { Vault } from '../secrets/vault.js';
import { parseWebhookUrl } from './settings.js';

export interface WebhookReceiver {
  type: 'webhook';
  url: URL;
  signingKey?: string;
  authorization?: string;
  ca?: string;
  hasSecret?: boolean;
}

export type Receiver = WebhookReceiver | { type: 'command'; argv: string[] };

const SECRET_KEYS = ['url', 'signing_key', 'authorization', 'ca.crt'];

const unusable = (why: string): KedgeError => new KedgeError('precondition', why);

/** Where a Notifier's notices go. Throws `precondition` if its Secret does not say. */
export function receiverOf(spec: NotifierSpec, reader: Reader, vault: Vault): Receiver {
  if (spec.type === 'command') return { type: 'command', argv: command.parse(spec.command ?? '') };
  if (spec.secret === undefined) return { type: 'webhook', url: parseWebhookUrl(spec.url ?? '') };
  const path = secretPathOf(spec.secret);
  const [secret, name] = [readData(reader, vault, path), formatPath(path)];
  if (!secret) throw unusable(`${name} does not exist`);
  const values = SECRET_KEYS.map((key) => valueOfKey(secret, key)?.toString().trim() || undefined);
  const [url, signingKey, authorization, ca] = values;
  // A misspelled signing_key would otherwise send unsigned notices.
  if (!values.some(Boolean)) throw unusable(`${name} has none of the keys ${SECRET_KEYS.join(', ')}`);
  if (url && spec.url) throw unusable(`both the Notifier and ${name} have a url; remove one`);
  const address = url ?? spec.url;
  if (!address) throw unusable(`neither the Notifier nor ${name} has a url`);
  try {
    return { type: 'webhook', url: parseWebhookUrl(address), signingKey, authorization, ca, hasSecret: true };
  } catch (error) {
    throw unusable(`the url of ${name} ${messageOf(error)}`);
  }
}
