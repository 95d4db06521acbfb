import { resolve } from 'node:path';
import type { Field } from '../field.js';
import type { Draft } from './draft.js';
import { looksLikeReference } from './words.js';

// The attributes that are one keyword, or one flag of `docker run`, under another name.

const KEYWORDS = {
  hostname: 'hostname',
  user: 'user',
  working_dir: 'cwd',
  uts: 'utsns',
  stop_grace_period: 'stop_timeout',
  cpuset: 'pg_cpus',
  mem_swappiness: 'pg_mem_swappiness',
};

/** Only a list of words can escape braces, so such a value goes to `run_args`. The other keywords take no braces. */
const ESCAPING_FLAGS: Partial<Record<string, string>> = {
  hostname: 'hostname',
  user: 'user',
  working_dir: 'workdir',
};

const SWITCHES = { privileged: 'privileged', read_only: 'read_only', stdin_open: 'interactive', tty: 'tty' };

/** A list gives the flag once for each item. */
const FLAGS = {
  cap_add: 'cap-add',
  cap_drop: 'cap-drop',
  cgroup: 'cgroupns',
  cgroup_parent: 'cgroup-parent',
  cpu_period: 'cpu-period',
  cpu_quota: 'cpu-quota',
  device_cgroup_rules: 'device-cgroup-rule',
  dns: 'dns',
  dns_opt: 'dns-option',
  dns_search: 'dns-search',
  domainname: 'domainname',
  expose: 'expose',
  group_add: 'group-add',
  mac_address: 'mac-address',
  oom_score_adj: 'oom-score-adj',
  runtime: 'runtime',
  shm_size: 'shm-size',
  stop_signal: 'stop-signal',
  tmpfs: 'tmpfs',
  userns_mode: 'userns',
};

/** For the hint on a misspelt attribute. */
export const PLAIN_ATTRIBUTES = Object.keys({ ...KEYWORDS, ...SWITCHES, ...FLAGS });

function convertRenamed(draft: Draft): void {
  const { service } = draft;
  for (const [key, keyword] of Object.entries(KEYWORDS)) {
    const field = service.get(key);
    if (!field?.text()) continue;
    const flag = ESCAPING_FLAGS[key];
    if (flag && looksLikeReference(field.text())) draft.flag(flag, field.text(), field);
    else draft.set(keyword, field.text(), field);
  }
  for (const [key, keyword] of Object.entries(SWITCHES))
    if (service.get(key)?.boolean()) draft.set(keyword, true);
  for (const [key, flag] of Object.entries(FLAGS))
    for (const item of service.get(key)?.items() ?? []) if (item.text()) draft.flag(flag, item.text(), item);
  if (service.get('oom_kill_disable')?.boolean()) draft.append('run_args', '--oom-kill-disable');
}

function deviceOf(entry: Field): string {
  if (!entry.isMapping) return entry.text();
  const source = entry.need('source').text();
  return [source, entry.get('target')?.text() ?? source, entry.get('permissions')?.text() ?? 'rwm'].join(':');
}

function securityOptionOf(entry: Field): string {
  const profile = /^seccomp[=:](?!unconfined$|builtin$)(.+)/.exec(entry.text())?.[1];
  return profile ? `seccomp=${resolve(entry.path(profile))}` : entry.text();
}

export function convertAttributes(draft: Draft): void {
  const { service } = draft;
  convertRenamed(draft);
  const logging = service.get('logging');
  const driver = logging?.get('driver');
  if (driver) draft.flag('log-driver', driver.text(), driver);
  const pairs = {
    label: service.get('labels'),
    sysctl: service.get('sysctls'),
    'log-opt': logging?.get('options'),
  };
  for (const [flag, mapping] of Object.entries(pairs))
    for (const [name, field] of mapping?.mapping() ?? []) {
      // Even with no value, as a variable may have gone into the name.
      field.isPrinted = true;
      draft.flag(flag, `${name}=${field.value === null ? '' : field.text()}`, field);
    }
  for (const entry of service.get('devices')?.items() ?? []) draft.flag('device', deviceOf(entry), entry);
  for (const entry of service.get('security_opt')?.items() ?? [])
    draft.flag('security-opt', securityOptionOf(entry), entry);
  for (const entry of service.get('extra_hosts')?.items() ?? [])
    draft.flag('add-host', entry.text().replace(/\[(.*)\]$/, '$1'), entry);
  const weight = service.get('blkio_config')?.get('weight');
  if (weight) draft.set('pg_blkio_weight', weight.count(), weight);
}
