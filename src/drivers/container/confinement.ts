import { resourceKeywords } from '../../config/keywords/resource.js';
import { parseBoolean } from '../../config/language/converters.js';
import { own } from '../../util/records.js';
import { taskKeywords } from '../task/keywords.js';
import { containerProbeKeywords, staysInside } from './probe-keywords.js';

// What someone other than root may write of a container. A keyword that is not listed here is root's.

/** They stay inside the container whatever they evaluate to. */
const HARMLESS = new Set([
  ...['image', 'image_pull_policy', 'pull_timeout', 'registry_creds', 'entrypoint', 'command', 'cwd', 'user'],
  ...['environment', 'configs_environment', 'secrets_environment', 'hostname', 'dns_search', 'guest_os'],
  ...['init', 'read_only', 'interactive', 'tty', 'detach', 'rm', 'log_outputs', 'min_uptime'],
  // The triggers among these are refused as commands.
  ...Object.keys({ ...resourceKeywords, ...taskKeywords }),
]);

/** A reference matches none of these, so what is written is what every node evaluates. */
const OWN_NAMESPACE = /^(|none|private|shareable|container#[\w.-]+)$/;

const REASONS: Record<string, string> = {
  // The service that owns a volume may be root's, and run what is in it.
  volume_mounts: 'it mounts storage of the host',
  devices: 'it opens devices of the host',
  name: "it could take the name of another's container",
};

export function whyContainerReaches(keyword: string, text: string): string | undefined {
  if (HARMLESS.has(keyword)) return undefined;
  if (keyword === 'privileged')
    return parseBoolean(text) === false ? undefined : 'a privileged container is root on the host';
  if (/^(net|pid|ipc|uts|user)ns$/.test(keyword))
    return OWN_NAMESPACE.test(text) ? undefined : 'it could share a namespace of the host';
  return own(REASONS, keyword) ?? 'it could open the container to the host';
}

/** A container that is no task also has probes, whose commands run inside it. */
export function whyServiceContainerReaches(keyword: string, text: string): string | undefined {
  if (keyword === 'ready' || keyword === 'check')
    return staysInside(text)
      ? undefined
      : 'it could have the daemon call another host; use a command, or localhost with its port written out';
  return own(containerProbeKeywords, keyword) ? undefined : whyContainerReaches(keyword, text);
}
