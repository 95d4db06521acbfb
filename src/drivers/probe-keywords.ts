import type { DriverDeclaration } from '../config/catalog.js';
import {
  command,
  duration,
  expected,
  integer,
  parseBoolean,
  timeLimit,
} from '../config/language/converters.js';
import type { Keywords, KeywordType, Values } from '../config/language/keyword.js';
import { looksLikeAddress, type ProbeAddress, parseAddress } from '../probes/address.js';
import type { Probe, ProbeTarget } from '../probes/probe.js';
import type { TimedProbes } from './driver.js';

// The keywords of `ready` and `check`.

/** An address is no command, but it has the daemon call any host, and so it too is kept to root. */
export function orAddress<T>(type: KeywordType<T>): KeywordType<T | ProbeAddress> {
  return {
    ...type,
    name: `${type.name}, or address`,
    parse(text) {
      return looksLikeAddress(text) ? parseAddress(text) : type.parse(text);
    },
    caution: (text) => (looksLikeAddress(text) ? undefined : type.caution?.(text)),
    featureOf: (text) => (looksLikeAddress(text) ? 'probes' : undefined),
  };
}

/** YAML makes a boolean of much, and as a program `true` would pass whatever the app does. */
export function probeCommand(text: string): string[] {
  if (parseBoolean(text.trim()) === undefined) return command.parse(text);
  throw expected('an address or a command (for no probe, leave the keyword out)', text);
}

const onHost: KeywordType<ProbeTarget> = orAddress({
  ...command,
  parse(text) {
    if (text.trim() === 'healthcheck') throw new Error('only a container has a healthcheck');
    return probeCommand(text);
  },
});

export const interval: KeywordType<number> = {
  ...duration,
  parse(text) {
    const ms = duration.parse(text);
    if (ms === 0) throw new Error('must be longer than 0');
    return ms;
  },
};

const hostName: KeywordType<string> = {
  name: 'host name',
  parse(text) {
    if (!/^(\w[\w.-]*|\[[\da-f:]+\])(:\d+)?$/i.test(text))
      throw expected('a host name, such as www.example.com', text);
    return text;
  },
};

const ofProbes = { live: true, feature: 'probes', isOfSlices: true } as const;

// Leaving the endpoints costs little and is soon undone, while every request to a bad instance fails. So one failed
// `ready` is enough, and it runs often. A restart costs much, so `check` runs seldom and must fail three times.
export const probeKeywords = {
  ready: {
    ...ofProbes,
    type: onHost,
    inherit: 'never',
    example: 'http://127.0.0.1:8080/ready',
    text: 'A command, or an `http://`, `https://`, `tcp://` or `grpc://` address, that says whether it can take traffic. It gates endpoints, DNS and rollouts, and restarts nothing.',
  },
  ready_interval: { ...ofProbes, type: interval, default: '2s', text: 'How often `ready` is probed.' },
  ready_timeout: { ...ofProbes, type: interval, default: '2s', text: 'How long `ready` may take.' },
  ready_failures: {
    ...ofProbes,
    type: integer(1),
    default: '1',
    text: 'How many failures of `ready` in a row make it not ready.',
  },
  ready_successes: {
    ...ofProbes,
    type: integer(1),
    default: '1',
    text: 'How many passes of `ready` in a row make it ready.',
  },
  check_failures: {
    ...ofProbes,
    type: integer(1),
    default: '3',
    text: 'How many failures of `check` in a row mean down.',
  },
  probe_host: {
    ...ofProbes,
    type: hostName,
    example: 'www.example.com',
    text: "The name that HTTP, HTTPS and gRPC probes ask for, as in the Host header. Unset, it is the address's own.",
  },
} as const satisfies Keywords;

/** For a driver that has a status of its own. Nothing is inherited, as a `check` in DEFAULT is meant for plain apps. */
export const addedCheckKeywords = {
  check: {
    ...ofProbes,
    type: onHost,
    inherit: 'never',
    example: 'tcp://127.0.0.1:8080',
    text: 'A command or an address, as for `ready`, that must pass as well. A start is complete once it passes, and failing it restarts the resource.',
  },
  check_timeout: {
    ...ofProbes,
    type: timeLimit,
    inherit: 'never',
    text: 'How long `check` may take. Unset, it is 5s.',
  },
} as const satisfies Keywords;

const CHECK_INTERVAL_MS = 10_000;
const CHECK_TIMEOUT_MS = 5000;

export type ProbeValues = Values<typeof probeKeywords> & {
  check_interval: number | undefined;
  check_timeout: number | undefined;
  status_timeout: number;
};

export function checkOf(values: ProbeValues, target: ProbeTarget): Probe {
  return {
    target,
    hostName: values.probe_host,
    intervalMs: values.check_interval || CHECK_INTERVAL_MS,
    timeoutMs: Math.min(values.check_timeout ?? CHECK_TIMEOUT_MS, values.status_timeout),
    failures: values.check_failures,
    successes: 1,
  };
}

export function probesOf(values: ProbeValues, check: ProbeTarget | undefined): TimedProbes {
  return {
    ready: values.ready && {
      target: values.ready,
      hostName: values.probe_host,
      intervalMs: values.ready_interval,
      timeoutMs: values.ready_timeout,
      failures: values.ready_failures,
      successes: values.ready_successes,
    },
    check: check && checkOf(values, check),
  };
}

/** The type of an app's `check_interval` takes 0, which released manifests may have. */
export const validateCheckInterval: NonNullable<DriverDeclaration['validate']> = ({
  check,
  check_interval,
}) =>
  check && /^(0*\.?0+[a-z]*)+$/.test(check_interval?.slice(0, 16) ?? '')
    ? [{ keyword: 'check_interval', message: 'must be longer than 0' }]
    : [];
