import { systemdGuest } from './systemd-guest.js';

export const LOGIND = [
  'dbus.service',
  'dbus.socket',
  'systemd-logind.service',
  'user.slice',
  'user-runtime-dir@.service',
];
export const LOGIND_NEEDS = ['dbus-daemon', '/usr/share/pam-configs/systemd'];
export const SLEEP = 'ExecStart=/bin/sleep 10000';
export const unit = (...lines) => ['[Service]', ...lines].join('\n');
// logind waits for the user's own systemd, which nothing here needs.
export const USER_MANAGER = unit('Type=oneshot', 'ExecStart=/bin/true', 'RemainAfterExit=yes');
export const app = (name, more) => ({ type: 'systemd', unit: name, min_uptime: '50ms', ...more });

/** Adds ways to ask the guest's Kedge and its systemd. */
export async function machineWith(options) {
  const machine = await systemdGuest(options);
  const { sh } = machine;
  return Object.assign(machine, {
    /** Every resource of the node, by `SERVICE RID`. */
    async resources(node = 'n1') {
      const { items } = JSON.parse(await sh('kedge get svc -o json'));
      return Object.fromEntries(
        items.flatMap(({ metadata, status }) =>
          Object.entries(status?.instances?.[node]?.resources ?? {}).map(([rid, resource]) => [
            `${metadata.name} ${rid}`,
            resource,
          ]),
        ),
      );
    },
    show: (name, property) => sh(`systemctl show --value -p ${property} '${name}'`),
    /** The command lines in the cgroups of units whose names begin like this. */
    processesOf: (prefix) =>
      sh(`ps -e -o cgroup:200=,stat=,args= | awk '$1 ~ /\\/${prefix}[^\\/]*\\.service/ && $2 !~ /Z/'`),
  });
}
