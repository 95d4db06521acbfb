import { command } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { isLoopback, looksLikeAddress, parseAddress } from '../../probes/address.js';
import type { ProbeTarget } from '../../probes/probe.js';
import { addedCheckKeywords, interval, orAddress, probeCommand, probeKeywords } from '../probe-keywords.js';

const inside: KeywordType<ProbeTarget> = orAddress({
  ...command,
  name: 'command or healthcheck',
  runsCommand: false,
  parse: (text) => (text.trim() === 'healthcheck' ? 'healthcheck' : probeCommand(text)),
});

export const containerProbeKeywords = {
  ...probeKeywords,
  ...addedCheckKeywords,
  ready: {
    ...probeKeywords.ready,
    type: inside,
    text: 'What says whether it can take traffic: a command that runs inside it, `healthcheck` for its own health check, or an `http://`, `https://`, `tcp://` or `grpc://` address, in which `localhost` is the container. It gates endpoints, DNS and rollouts, and restarts nothing.',
  },
  check: {
    ...addedCheckKeywords.check,
    type: inside,
    text: 'A probe, as for `ready`, that must pass for it to be up. A start is complete once it passes, and failing it restarts the container.',
  },
  check_interval: {
    type: interval,
    default: '10s',
    live: true,
    inherit: 'never',
    feature: 'probes',
    text: 'How often `check` is probed.',
  },
} as const satisfies Keywords;

/** Whether the text is a command or an address of the container itself, whatever its references evaluate to. */
export function staysInside(text: string): boolean {
  const [fixed = '', ...references] = text.split('{');
  if (!looksLikeAddress(fixed)) return references.length === 0 || /^\s*[\w./-]+\s/.test(fixed);
  // Until its path has begun, a reference could turn the host into a user's name.
  if (references.length > 0 && !/:\/\/[^/]+\//.test(fixed)) return false;
  try {
    return isLoopback(parseAddress(fixed));
  } catch {
    return false;
  }
}
