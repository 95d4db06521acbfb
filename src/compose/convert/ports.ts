import type { Field } from '../field.js';
import type { Draft } from './draft.js';
import { exposureOf } from './networks.js';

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

/** Writes the network's default address into the port, as a joined network does not have it. */
function bound(port: string, addresses: (string | undefined)[], entry: Field): string {
  const [inner, outer = '', ...host] = port.split(':').reverse();
  const [address] = addresses;
  if (host.some(Boolean)) return port;
  if (address === undefined || addresses.length > 1)
    throw entry.fault(
      "the service's networks leave it open which address this is published on; give one, as in 127.0.0.1:8080:80",
    );
  return address ? `${bracketed(address)}:${outer}:${inner}` : port;
}

export function convertPorts(draft: Draft): void {
  const ports = draft.service.get('ports');
  if (!ports?.items().length) return;
  const { wasClosed, addresses } = exposureOf(draft);
  const mode = draft.service.get('network_mode')?.text() ?? '';
  if (/^(service|container):/.test(mode))
    throw ports.fault(
      'a service that shares a network publishes no ports; list them on the one that owns it',
    );
  if (wasClosed || mode === 'host' || mode === 'none') {
    const where = wasClosed
      ? "from this service's networks and would from the joined one"
      : `with network_mode: ${mode}`;
    draft.stack.warn(ports, `left out, as Docker publishes no port ${where}`);
    ports.dismiss();
    return;
  }
  for (const entry of ports.items()) {
    const port = entry.isMapping ? longPort(entry) : shortPort(entry.text());
    draft.flag('publish', bound(port, addresses, entry), entry);
  }
}
