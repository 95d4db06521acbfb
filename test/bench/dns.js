import { fileURLToPath } from 'node:url';
import { form, settlesOn, untilWhole } from '../support/cluster.js';
import { digger, dnsBackend, movingService, PDNS_MANIFEST } from '../support/dns.js';
import { addressOf } from '../support/lab.js';
import { launch, service } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { repeat, timed, withLab } from './measure.js';

const POLLER = fileURLToPath(new URL('dns-poller.js', import.meta.url));
const NAME = 'web.root.svc.default';
const PORTS = { builtin: 5353, recursor: 53, powerdns: 5300 };
/** Each has four A records, two PTR and fourteen SRV. */
const SERVICES = 500;
const EXPOSED = Array.from({ length: 14 }, (_, index) => `${9000 + index}/tcp`).join(' ');

/** The figures that are compared come from one lab, and are taken in turns. */
function once(measure) {
  let results;
  return (key) => async () => {
    results ??= await measure();
    return results.map((result) => result[key]);
  };
}

/** `web` goes between n1 and n2 as they lose power, and n3 is asked. Its last trigger notes when it is up. */
const failovers = once(() =>
  withLab(async (lab) => {
    const [, , n3] = await form(lab.nodes);
    await n3.ok('cluster', 'set', '--kw', `cluster.dns+=${n3.address}`);
    await n3.ok('system/svc/dns', 'deploy', '--config', PDNS_MANIFEST, '--wait');
    await n3.apply(
      dnsBackend('builtin', { type: 'builtin', listen: `${n3.address}:${PORTS.builtin}` }),
      movingService('web', {}, { post_start: `date +%s%3N > ${lab.path('up')};` }),
    );
    await settlesOn(n3, 'web', 'n1');
    const pollers = [PORTS.builtin, PORTS.recursor].map((port) =>
      launch([...lab.enter, process.execPath, POLLER, n3.address, String(port), NAME], { env: lab.env }),
    );
    const seenAt = (poller, address) =>
      until(() => {
        const [time, answer] = poller.stdout.trim().split('\n').at(-1).split(' ');
        return answer === address && Number(time);
      });
    for (const poller of pollers) await seenAt(poller, addressOf(101));
    return repeat(7, async (index) => {
      const [owner, target] = [lab.nodes[index % 2], lab.nodes[(index + 1) % 2]];
      await owner.powerOff();
      const times = await Promise.all(pollers.map((poller) => seenAt(poller, addressOf(100 + target.n))));
      const [builtin, recursor] = times.map((time) => time - Number(lab.read('up')));
      const dig = await timed(() => digger(n3.address, PORTS.builtin, lab)(NAME));
      await (await owner.powerOn()).start();
      await untilWhole(lab.nodes);
      await settlesOn(n3, 'web', target.name);
      return { builtin, recursor, dig };
    });
  }),
);

/** In milliseconds for 10,000 queries. */
async function dnsperf(node, port) {
  const text = await node.sh(`dnsperf -s 127.0.0.1 -p ${port} -d ${node.path('queries')} -l 5 -c 4 -q 64`);
  if (!/Response codes: +NOERROR \d+ \(100.00%\)$/m.test(text)) throw new Error(`wrong answers:\n${text}`);
  return 1e7 / Number(/Queries per second: +([\d.]+)/.exec(text)[1]);
}

const throughput = once(() =>
  withLab(async ({ nodes: [node] }) => {
    await node.start();
    const services = Array.from({ length: SERVICES }, (_, index) => {
      const name = `10.88.${Math.floor(index / 250)}.${(index % 250) + 1}`;
      return service(`s${index}`, {
        'ip#1': { name, dev: 'lo', netmask: 32, alias: false, expose: EXPOSED },
      });
    });
    await node.applyReady(...services);
    const backends = [
      dnsBackend('builtin', { type: 'builtin', listen: `127.0.0.1:${PORTS.builtin}` }),
      dnsBackend('powerdns', { type: 'powerdns' }),
    ];
    for (const backend of backends)
      await node.ok('apply', '--wait', '-f', node.write('backend.json', backend));
    const records = await node.json('daemon', 'dns', 'dump');
    if (records.length < 10_000) throw new Error(`the zone has only ${records.length} records`);
    node.write('queries', records.map(({ name, type }) => `${name} ${type}\n`).join(''));
    const pdns = `pdns_server --no-config --daemon=no --disable-syslog --security-poll-suffix= --socket-dir=${node.folder}
      --local-address=127.0.0.1 --local-port=${PORTS.powerdns} --launch=remote
      --remote-connection-string=unix:path=${node.root}/var/dns/pdns.sock
      --cache-ttl=0 --query-cache-ttl=0 --negquery-cache-ttl=0 --zone-cache-refresh-interval=0`;
    launch([...node.enter, ...pdns.split(/\s+/)], { env: node.env });
    await until(async () => (await digger('127.0.0.1', PORTS.powerdns, node)('default SOA')).data.length > 0);
    return repeat(3, async () => ({
      builtin: await dnsperf(node, PORTS.builtin),
      powerdns: await dnsperf(node, PORTS.powerdns),
    }));
  }, 1),
);

export const benchmarks = [
  ...[
    ['builtin', 'the builtin server'],
    ['recursor', "PowerDNS's recursor, with its caches on,"],
  ].map(([key, server]) => ({
    name: `dns: after a power loss, from the instance being up until ${server} says so on a third node`,
    targetMs: 200,
    kedge: failovers(key),
    beside: [{ name: 'one run of dig', measure: failovers('dig') }],
  })),
  {
    name: 'dns: 10,000 queries from dnsperf to the builtin server, among 10,000 records',
    kedge: throughput('builtin'),
    beside: [
      {
        name: "PowerDNS with its caches off, in front of Kedge's socket",
        targetRatio: 1,
        measure: throughput('powerdns'),
      },
    ],
  },
];
