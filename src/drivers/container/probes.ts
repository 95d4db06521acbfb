import { fileURLToPath } from 'node:url';
import type { CreatedContainer } from '../../host/containers/container-files.js';
import type { Engine } from '../../host/containers/engine.js';
import { entering } from '../../host/net/netns.js';
import { isAlive } from '../../host/system/procfs.js';
import { authorityOf, isLoopback, type ProbeAddress } from '../../probes/address.js';
import { probeAddress } from '../../probes/network.js';
import { failed, isAddress, notMade, PASSED, type Probe, type ProbeResult } from '../../probes/probe.js';
import { withinTimeout } from '../../probes/timeout.js';
import { Container } from './container.js';
import { type Contained, isSibling } from './keywords.js';

// Probes a container: by a command inside it, by its own health check, or at an address.

/** For the start of the process that enters a namespace, which is not the app's time. */
const ENTRY_MS = 10_000;

/** Node cannot open a socket in another network namespace, so this takes a process. */
async function probeInNamespace(
  resource: Contained,
  pid: number,
  address: ProbeAddress,
  { timeoutMs, hostName }: Probe,
): Promise<ProbeResult> {
  const program = fileURLToPath(new URL('probe.js', import.meta.url));
  const argv = [...entering(`/proc/${pid}/ns/net`), process.execPath, program];
  const input = JSON.stringify([
    address,
    { timeoutMs: Math.min(timeoutMs, Number.MAX_SAFE_INTEGER), hostName },
  ]);
  await resource.host.processes.turn();
  return withinTimeout(timeoutMs + ENTRY_MS, resource.signal, async (signal) => {
    const { code, stdout, stderr } = await resource.commands.capture({ argv, input }, signal);
    return code === 0
      ? JSON.parse(stdout)
      : { ...notMade('its network could not be entered'), output: stderr };
  });
}

function probeAt(
  resource: Contained,
  pid: number,
  address: ProbeAddress,
  probe: Probe,
): Promise<ProbeResult> {
  const { values, rid, signal } = resource;
  const network = values.netns ?? values.run_args?.host.NetworkMode ?? '';
  const own = [rid, ...(isSibling(network) ? [network] : [])]
    .flatMap((container) => resource.residentsOf(container))
    .flatMap(({ status, info }) => (status !== 'down' && info?.ipaddr ? [info] : []));
  const isItself = isLoopback(address) || own.some(({ ipaddr }) => ipaddr === address.host);
  if (!isItself || network === 'host') return probeAddress(address, probe, signal);
  // The node has a route to a Network's addresses. One on a device of the host, as a macvlan, may be out of its reach.
  const routed = own.find(({ dev, ipaddr }) => !dev && (isLoopback(address) || ipaddr === address.host));
  if (!routed) return probeInNamespace(resource, pid, address, probe);
  const hostName = probe.hostName ?? authorityOf(address);
  return probeAddress({ ...address, host: String(routed.ipaddr) }, { ...probe, hostName }, signal);
}

/** Kedge runs it itself: podman does so only under systemd, and an engine's verdict comes a minute or more late. */
async function healthcheckOf(engine: Engine, { id }: CreatedContainer, signal: AbortSignal) {
  const [form, ...words] = (await engine.inspect(id, signal))?.Config.Healthcheck?.Test ?? [];
  if (form === 'CMD-SHELL') return ['/bin/sh', '-c', words.join(' ')];
  return form === 'CMD' ? words : undefined;
}

export async function probeContainer(resource: Contained, probe: Probe): Promise<ProbeResult> {
  const { target, timeoutMs } = probe;
  const container = new Container(resource, false);
  const created = container.current;
  if (!created?.main || !isAlive(created.main)) return failed('found the container ended');
  if (isAddress(target)) return probeAt(resource, created.main.pid, target, probe);
  const engine = container.engineOf(created);
  const argv = target === 'healthcheck' ? await healthcheckOf(engine, created, resource.signal) : target;
  if (!argv)
    return notMade(
      `the image ${resource.values.image.text} has none; give one with --health-cmd in run_args`,
    );
  const result = await withinTimeout(timeoutMs, resource.signal, async (signal) => {
    const { code, output } = await engine.exec(created.id, argv, signal);
    return code === 0 ? PASSED : failed(`exited with code ${code}`, output);
  });
  // An engine that hangs times every command out, and that is not the container's fault. This throws then.
  if (result.outcome === 'failed' && result.output === undefined)
    await engine.inspect(created.id, resource.signal);
  return result;
}
