import { mkdirSync, rmSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { sshKey } from './git-servers.js';
import { addressOf } from './lab.js';
import { launch } from './sandbox.js';
import { until } from './until.js';

// Management controllers for lab nodes. They are on the lab's switch, so a node that is cut off still reaches them.

export const BMC_NEEDS = ['ipmi_sim', 'ipmitool', 'fence_ipmilan'];
export const ILO_NEEDS = ['/usr/sbin/sshd', 'ssh', 'ssh-keygen'];
export const BMC_PASSWORD = 'pa55-w0rd!';
const SWITCH = addressOf(254);

/**
 * A script with the orders `off`, `on` and `get`. `off` really ends the node, and notes that in `power.trace`.
 * `on` only closes the circuit: the test boots the node when it wants to.
 */
function powerScript(lab, node) {
  const ports = [0, 1].map((net) => `v${net}n${node.n}`).join(' ');
  return lab.write(
    `power-${node.name}`,
    `#!/bin/sh
init=$(cat ${node.path('init.pid')})
case $1 in
  get) test ! -e ${node.path('off')} ;;
  on) rm -f ${node.path('off')} ;;
  off)
    echo ${node.name} >>${lab.path('power.trace')}
    if grep -qaF KEDGE_SANDBOX=${node.folder} /proc/$init/environ; then
      for port in ${ports}; do ip link del $port; done
      kill -KILL $init
      while [ -e /proc/$init ]; do sleep 0.02; done
    fi 2>/dev/null
    touch ${node.path('off')} ;;
esac
`,
    { mode: 0o755 },
  );
}

function wire(lab, node) {
  node.write('init.pid', node.init);
  return powerScript(lab, node);
}

/** Boots a node that a controller has ended, and starts its daemon. */
export async function bootAgain(node) {
  rmSync(node.path('off'), { force: true });
  await node.powerOn();
  node.write('init.pid', node.init);
  return node.start();
}

/** The nodes that were told to power off, in order. */
export const poweredOff = (lab) => lab.lines('power.trace');

/** OpenIPMI's simulator of a BMC. Gives the section that uses it, with the password left to the Secret `bmc`. */
export async function serveBmc(lab, node) {
  const [power, port, folder] = [wire(lab, node), 9620 + node.n, `bmc-${node.name}`];
  const control = lab.write(
    `${folder}/control`,
    `#!/bin/sh
case "$*" in
  'get power') ${power} get && echo power:1 || echo power:0 ;;
  'set power 0') ${power} off ;;
  'set power 1') ${power} on ;;
esac
`,
    { mode: 0o755 },
  );
  const lan = lab.write(
    `${folder}/lan.conf`,
    `name "${node.name}"
set_working_mc 0x20
startlan 1
addr ${SWITCH} ${port}
priv_limit admin
allowed_auths_admin md5
guid a123456789abcdefa123456789abcdef
endlan
chassis_control "${control}"
user 2 true "admin" "${BMC_PASSWORD}" admin 10 md5
`,
  );
  const board = lab.write(
    `${folder}/board.emu`,
    'mc_setbmc 0x20\nmc_add 0x20 0 no-device-sdrs 0x23 9 8 0x9f 0x1291 0xf02 persist_sdr\nmc_enable 0x20\n',
  );
  launch([...lab.enter, 'ipmi_sim', '-n', '-c', lan, '-f', board, '-s', lab.path(folder)], { env: lab.env });
  await until(async () => (await lab.sh('ss -uln')).includes(`:${port}`));
  return {
    agent: 'fence_ipmilan',
    options: `ip=${SWITCH} ipport=${port} lanplus=1 cipher=3`,
    credentials: 'bmc',
  };
}

/**
 * A real sshd that answers as an iLO does, on an address of its own. While the file `ilo-busy` exists it refuses
 * to reset, with `ilo-mute` it ignores that, and with `ilo-slow` a power-off that it has accepted does not end.
 */
export async function serveIlo(lab, node, moreSettings = '') {
  const [power, address] = [wire(lab, node), addressOf(200 + node.n)];
  const [host, user] = [await sshKey(lab, `ilo-${node.name}`), await sshKey(lab, `key-${node.name}`)];
  const shell = lab.write(
    `ilo-${node.name}.sh`,
    `say() { printf 'status=%s\\r\\nstatus_tag=%s\\r\\n\\r\\n%s\\r\\n' "$@"; exit 0; }
echo "$SSH_ORIGINAL_COMMAND" >>${lab.path('ilo.trace')}
${power} get && state=On || state=Off
[ "$SSH_ORIGINAL_COMMAND" = power ] && say 0 'COMMAND COMPLETED' "power: server power is currently: $state"
if [ "$SSH_ORIGINAL_COMMAND" = 'power off hard' ]; then
  (while [ -e ${lab.path('ilo-slow')} ]; do sleep 0.05; done; ${power} off) </dev/null >/dev/null 2>&1 &
  say 0 'COMMAND COMPLETED' 'Forcing server power off'
fi
[ -e ${lab.path('ilo-mute')} ] && exit 0
[ "$SSH_ORIGINAL_COMMAND" = 'power reset' -a $state = On -a ! -e ${lab.path('ilo-busy')} ] ||
  say 2 'COMMAND PROCESSING FAILED' ''
${power} off; ${power} on
say 0 'COMMAND COMPLETED' 'Server resetting'
`,
  );
  const settings = lab.write(
    `ilo-${node.name}.conf`,
    `ListenAddress ${address}
HostKey ${host.path}
AuthorizedKeysFile ${user.path}.pub
ForceCommand sh ${shell}
PidFile none
StrictModes no
PasswordAuthentication no
UsePAM no
${moreSettings}
`,
  );
  await lab.sh(`ip addr add ${address}/24 dev br0`);
  // sshd insists on this folder, so it gets a /run of its own.
  mkdirSync(lab.path('run/sshd'), { recursive: true, mode: 0o755 });
  const command = `mount --bind ${lab.path('run')} /run && exec /usr/sbin/sshd -D -e -f ${settings}`;
  const sshd = launch([...lab.enter, 'unshare', '--mount', 'sh', '-c', command], { env: lab.env });
  // sshd writes over its environment, by which a sandbox finds all else that it has started.
  onTestFinished(() => void sshd.child.kill());
  await until(() => sshd.stderr.includes('Server listening'));
  return { address, key: user };
}
