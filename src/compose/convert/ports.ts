import type { Field } from '../field.js';
import type { Draft } from './draft.js';

const bracketed = (address: string): string => (/^[^[].*:/.test(address) ? `[${address}]` : address);

function shortPort(text: string): string {
  const [, address, rest] = /^(.*)(:[^:]*:[^:]*)$/.exec(text) ?? [];
  return address ? bracketed(address) + rest : text;
}

function longPort(entry: Field): string {
  const [address, published, protocol] = ['host_ip', 'published', 'protocol'].map((key) =>
    entry.get(key)?.text(),
  );
  // These only describe the port, or matter only in a swarm.
  for (const key of ['name', 'app_protocol', 'mode']) entry.get(key)?.dismiss();
  const outside = address ? [bracketed(address), published ?? ''] : [published].filter(Boolean);
  return [...outside, entry.need('target').text()].join(':') + (protocol ? `/${protocol}` : '');
}

export function convertPorts(draft: Draft): void {
  for (const entry of draft.service.get('ports')?.items() ?? [])
    draft.flag('publish', entry.isMapping ? longPort(entry) : shortPort(entry.text()), entry);
}
