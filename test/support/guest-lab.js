import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { GUEST_NEEDS, INIT, PRELUDE } from './guest.js';
import { addressOf, LAB_NEEDS, Lab } from './lab.js';
import { isRunning, launch, Sandbox, succeed } from './sandbox.js';
import { until } from './until.js';

export const DRBD_UTILS = '/usr/local/lib/kedge-test/drbd';
export const GUEST_LAB_NEEDS = [...GUEST_NEEDS, ...LAB_NEEDS, 'etcd', 'socat', DRBD_UTILS];
const COMMAND_PORT = 7000;
const CODE_MARK = '\nexit code ';

/** Each connection to its port is one script. What is under /srv and /var/lib/drbd outlives the power. */
const jobOf = ({ name, address, prelude }) => `${prelude}
hostname ${name}; export KEDGE_NODE=${name} DM_DISABLE_UDEV=1
ip address add ${address}/24 dev eth0; ip link set eth0 up
modprobe -a loop dm_mod sha256_generic hmac
cp -a ${DRBD_UTILS}/sbin/* /usr/sbin; cp -a ${DRBD_UTILS}/lib/drbd /usr/lib
mkdir -p /srv/drbd /var/lib/drbd /run/lock; mount --bind /srv/drbd /var/lib/drbd
cat >/run/serve <<'END'
#!/bin/bash
kedge() { node $KEDGE "$@"; }
read -r -d '' script
(set -e; eval "$script") </dev/null >/run/output$$ 2>&1
code=$?; printf '%s${CODE_MARK}%s' "$(</run/output$$)" $code
END
chmod +x /run/serve
exec socat -t 600 TCP-LISTEN:${COMMAND_PORT},fork,reuseaddr EXEC:/run/serve`;

const childOf = (pid) => Number.parseInt(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8'), 10);

/** A node with a kernel of its own, which loses with its power whatever it has not flushed. */
export class GuestNode extends Sandbox {
  prelude = PRELUDE;

  constructor(lab, n) {
    mkdirSync(join(lab.folder, `n${n}`));
    super(join(lab.folder, `n${n}`), { root: join(lab.folder, `n${n}/shared`) });
    Object.assign(this, { lab, n, name: `n${n}`, address: addressOf(n), port: `v0n${n}` });
    this.env.KEDGE_NODE = this.name;
  }

  /** The command that runs it. */
  machine() {
    const { n, port } = this;
    return [
      ...['linux.uml', 'mem=768M', 'root=/dev/root', 'rootfstype=hostfs', 'ro', 'PIVOT=yes'],
      ...[`init=${this.write('init', INIT, { mode: 0o755 })}`, `SHARED=${this.path('shared')}`],
      ...[
        `ubda=${this.path('disk.img')}`,
        `eth0=tuntap,${port},02:77:00:00:00:0${n}`,
        `uml_dir=${this.folder}`,
      ],
      ...['con=null', 'con0=null,fd:1'],
    ];
  }

  async powerOn() {
    const { lab, port } = this;
    if (!this.exists('disk.img')) await succeed(['mkfs.ext4', '-q', this.path('disk.img'), '1G']);
    this.write('shared/job.sh', jobOf(this));
    await lab.sh(`ip tuntap add ${port} mode tap; ip link set ${port} master br0 up`);
    const contained = [
      'prlimit',
      '--core=0',
      'setsid',
      'unshare',
      '-pf',
      '--kill-child',
      '--mount-proc',
      'tini',
      '--',
    ];
    const running = launch([...lab.enter, ...contained, ...this.machine()], {
      env: { ...this.env, TMPDIR: '/dev/shm' },
    });
    this.console = running;
    await until(() => this.sh('echo up'), 180_000).catch((cause) => {
      throw new Error(`${this.name} has not booted: ${this.read('shared/output')}\n${running.stdout}`, {
        cause,
      });
    });
    return this;
  }

  async powerOff() {
    const init = childOf(this.console.child.pid);
    process.kill(init, 'SIGKILL');
    await until(() => !isRunning(init));
    await until(() => this.lab.sh(`ip link del ${this.port} && echo gone`));
  }

  /** As a hypervisor pauses a machine: even its guard stands still. */
  freeze() {
    process.kill(childOf(childOf(this.console.child.pid)), 'SIGSTOP');
  }

  thaw() {
    process.kill(childOf(childOf(this.console.child.pid)), 'SIGCONT');
  }

  /** Gives the exit code, and all that the script has printed. */
  async attempt(script) {
    const target = `TCP:${this.address}:${COMMAND_PORT},connect-timeout=2`;
    const reply = await succeed([...this.lab.enter, 'socat', '-t', '300', '-', target], {
      env: this.lab.env,
      input: `${script}\0`,
    });
    const [output, code] = reply.split(CODE_MARK);
    return { code: Number(code), output };
  }

  async sh(script) {
    const { code, output } = await this.attempt(script);
    if (code !== 0) throw new Error(`${script}\nexited with ${code} on ${this.name}\n${output}`);
    return output;
  }

  /** To where those of any other node are. */
  copyLogsOut() {
    return this.attempt(
      'mkdir -p /mnt/var; cp -r $KEDGE_ROOT/var/log /mnt/var; dmesg >/mnt/var/log/kernel.log',
    ).catch(() => {});
  }

  start() {
    return this.sh('kedge daemon start');
  }
}

/** Guests, and after them a witness in a namespace. That one has the only etcd, and takes the test's commands. */
export class GuestLab extends Lab {
  constructor(folder, guestCount) {
    super(folder);
    this.guestCount = guestCount;
  }

  newNode(n) {
    return n > this.guestCount ? super.newNode(n) : new GuestNode(this, n);
  }

  get guests() {
    return this.nodes.slice(0, -1);
  }

  get witness() {
    return this.nodes.at(-1);
  }

  /** Every system call is slow in a guest, so the dead time must allow for a machine that has other work. */
  async form({ deadtime = '15s', keepalive = '1s' } = {}) {
    await this.open(this.guestCount + 1);
    const { witness, guests } = this;
    const [first, ...others] = guests;
    const etcd = `http://${witness.address}:2379`;
    const flags = [
      '--data-dir',
      witness.path('etcd'),
      '--listen-client-urls',
      etcd,
      '--advertise-client-urls',
      etcd,
    ];
    launch([...witness.enter, 'etcd', ...flags], { env: witness.env });
    await Promise.all(this.nodes.map((node) => node.start()));
    await until(() => witness.sh('ss -Hltn | grep :2379'));
    const token = await first.sh(`kedge cluster init --address ${first.address} --etcd ${etcd} >/dev/null 2>&1
      kedge cluster set --kw cluster.deadtime=${deadtime} --kw cluster.keepalive=${keepalive} >/dev/null
      kedge cluster token 2>/dev/null`);
    await witness.ok('cluster', 'join', token, '--address', witness.address, '--witness');
    await Promise.all(others.map((node) => node.sh(`kedge cluster join ${token} --address ${node.address}`)));
    await this.untilAllAreIn();
    return this;
  }

  untilAllAreIn() {
    return until(async () => {
      const { members } = await this.witness.client.cluster.describe({ isBrief: true });
      return (
        members.length === this.nodes.length &&
        members.every(({ state, votes }) => state === 'up' && votes.length === 0)
      );
    }, 180_000);
  }
}
