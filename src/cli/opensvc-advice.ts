// What to use in place of the commands and options of OpenSVC that Kedge has no means for.

const NO_COLLECTOR = 'Kedge has no collector; see `kedge events`, and the metrics in docs/monitoring.md';
const BY_ITSELF = 'the daemon does that by itself';
const CERTIFICATES = 'make one with openssl, and store it with `kedge sec/NAME add --key KEY --from FILE`';

/** By the words that follow the selector. The first pattern that matches holds. */
const OF_OBJECTS: [RegExp, string][] = [
  [/^(gen cert|certificate|pkcs12|pkcs)\b/, `Kedge makes no certificates for workloads; ${CERTIFICATES}`],
  [
    /^(key )?install\b/,
    'a `volume` resource installs keys at each start; see its keywords `configs` and `secrets`',
  ],
  [/^(instance )?shutdown\b/, 'use `stop --local --force`, which stops standby resources too'],
  [/^(instance )?(boot|startstandby)\b/, `${BY_ITSELF}; \`clear\` tries again after a failure`],
  [/^(instance )?pr(start|stop|status)\b/, 'Kedge takes no SCSI reservations; see docs/fencing.md'],
  [/^(instance )?pg\b/, 'a change to a `pg_*` keyword takes effect by itself; use `set --kw pg_...`'],
  [
    /^(instance )?sync (resync|split|ingest|break|resume|quiesce|restore|verify)\b/,
    'use `sync update` or `sync full`',
  ],
  [/^(presync|postsync|resync|dns update)\b/, BY_ITSELF],
  [/^set (un)?provisioned\b/, '`provision` adopts what exists, and `unprovision = false` keeps it'],
  [/^(print )?config mtime\b/, '`kedge events svc NAME` shows when it was changed'],
  [/^(print (base|sub) devs)\b/, 'use `print devs`, which lists the devices that resources expose'],
  [
    /^(instance resource info|print resinfo)\b/,
    'use `print status -o json`, which has the `info` of each resource',
  ],
  [/^(move|migrate)\b/, 'use `switch --node NAME`'],
  [/^(docker|podman|oci)\b/, "use `enter`, `logs`, or the engine's own command"],
  [/^(un)?snooze\b/, 'only a task can snooze, with its keyword `snooze`'],
  [/^toc\b/, 'use the keyword `monitor_action`'],
  [/^(collector|compliance|push\w*|pull|register|sysreport|dequeue)\b/, NO_COLLECTOR],
];

const OF_THE_NODE: [RegExp, string][] = [
  [/^(checks|(print|scan) capabilities|capabilities)\b/, 'use `kedge doctor`'],
  [
    /^(reboot|shutdown)\b/,
    "use the host's own command; the unit of `kedge daemon install` hands the services over",
  ],
  [
    /^(scanscsi|scsi|prkey)\b/,
    'a `disk.disk` resource scans for its own disk, and Kedge takes no SCSI reservations',
  ],
  [/^(update ssh|ssh)\b/, 'nodes need no SSH, as they talk over TLS'],
  [/^(relay|ping|wol)\b/, '`kedge cluster status` shows the links between the nodes'],
  [/^(abort|clear)\b/, 'use `kedge node unfreeze`, which ends a drain'],
];

const OF_THE_CLUSTER: [RegExp, string][] = [
  [/^ssh\b/, 'nodes need no SSH, as they talk over TLS'],
  [/^(logs?|abort)\b/, 'use `kedge events`, or that action on the services'],
];

const OF_THE_DAEMON: [RegExp, string][] = [
  [/^(join|rejoin)\b/, 'use `kedge cluster token` on a member, and `kedge cluster join` here'],
  [/^leave\b/, 'use `kedge cluster leave`'],
  [/^auth\b/, 'use `kedge token create USER`'],
  [
    /^(hb (?!status)\w+|relay)\b/,
    'links follow the `hb#N` sections by themselves, and `kedge daemon hb status` shows them',
  ],
  [/^listener\b/, 'the listener follows `listener.port` and `--listen`; see docs/access.md'],
  [/^(log|audit)\b/, 'use `kedge node logs` and `kedge events`; KEDGE_LOG_LEVEL sets how much is logged'],
  [/^(stats|ps)\b/, 'use `kedge mon --stats`'],
  [/^(blacklist|lock|mutex|kill)\b/, 'Kedge has nothing of the sort; `kedge PATH abort` gives an action up'],
];

const OF_OPTIONS: Record<string, string> = {
  '--dry-run': '`apply --dry-run` and `diff` show a change before it is made, and `print status` what runs',
  '--state-only': '`provision` adopts what exists, and `unprovision = false` keeps it',
  '--upto': 'name the resources with --rid',
  '--downto': 'name the resources with --rid',
  '--master': 'Kedge runs no encapsulated agents, so leave it out',
  '--slave': 'Kedge runs no encapsulated agents; use `enter` for a container',
  '--slaves': 'Kedge runs no encapsulated agents; use `enter` for a container',
  '--template': 'give the template with --config',
};

const BY_FIRST_WORD = new Map([
  ['daemon', OF_THE_DAEMON],
  ['node', [...OF_THE_NODE, ...OF_OBJECTS]],
  ['cluster', [...OF_THE_CLUSTER, ...OF_OBJECTS]],
]);

/** For a command line that no grammar takes. `words` follow `first`, with any action in front. */
export function adviceOnAction(first: string, words: readonly string[]): string | undefined {
  for (const [pattern, advice] of BY_FIRST_WORD.get(first) ?? OF_OBJECTS) {
    const [action] = pattern.exec(words.join(' ')) ?? [];
    if (action) return `\`${action}\` is not supported: ${advice}`;
  }
  return undefined;
}

export const adviceOnOptions = (): [option: string, message: string][] =>
  Object.entries(OF_OPTIONS).map(([option, advice]) => [
    option,
    `${option} is not supported here: ${advice}`,
  ]);
