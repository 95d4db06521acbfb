import { fileURLToPath } from 'node:url';
import { addressOf } from '../support/lab.js';
import { launch, service } from '../support/sandbox.js';

const script = (name) => fileURLToPath(new URL(name, import.meta.url));

/** The failover services of a campaign. `ending` is the last arguments of workload.pl. */
export const SERVICES = {
  web: { address: addressOf(100), ending: '0' },
  db: { address: addressOf(101), ending: '0.5 detached' },
  jobs: { ending: '0.1' },
};

export const ADDRESSES = Object.fromEntries(
  Object.entries(SERVICES).flatMap(([name, { address }]) => (address ? [[name, address]] : [])),
);

/** A new `version` restarts the process, which records it. */
export function manifestOf(lab, name, version, nodes) {
  const { address, ending } = SERVICES[name];
  const start = `perl ${script('workload.pl')} ${lab.folder} ${name} {env.version} ${ending}`;
  const resources = {
    ...(address && { 'ip#1': { name: address, dev: 'eth0' } }),
    'app#1': { type: 'simple', start, min_uptime: '200ms' },
  };
  return service(name, resources, { nodes: nodes.join(' '), orchestrate: 'ha', env: { version } });
}

/** It lasts until the node loses power. */
export function witnessAddresses(node) {
  const pairs = Object.entries(ADDRESSES).map((pair) => pair.join('='));
  launch([...node.enter, 'perl', script('address-witness.pl'), node.lab.folder, ...pairs], { env: node.env });
}
