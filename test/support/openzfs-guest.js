import { mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { onTestFinished } from 'vitest';
import { attachLogs } from './evidence.js';
import { GUEST_LAB_NEEDS, GuestLab, GuestNode } from './guest-lab.js';
import { testNeeding } from './needs.js';
import { KEDGE, launch, succeed } from './sandbox.js';
import { scratchFolder } from './scratch.js';
import { until } from './until.js';

/** What scripts/test-openzfs-setup.sh has built. */
const OPENZFS = process.env.KEDGE_TEST_OPENZFS ?? '/usr/local/lib/kedge-test/openzfs';
const API_PORT = 7001;

export const openZfsTest = testNeeding(...GUEST_LAB_NEEDS, 'qemu-system-x86_64', `${OPENZFS}/initrd`);

const PRELUDE = `set -e
grep -q OPENZFS= /proc/cmdline
export PATH=${dirname(process.execPath)}:/usr/sbin:/usr/bin KEDGE_ROOT=/srv/kedge KEDGE=${KEDGE}
ip link set lo up
cp -a ${OPENZFS}/tools/sbin/{zfs,zpool} /usr/sbin
cp -a ${OPENZFS}/tools/lib/{udev,x86_64-linux-gnu} /usr/lib
modprobe -a ext4 crc32c_generic zfs
mount /dev/vda /srv
/usr/lib/systemd/systemd-udevd --daemon
zpool import -d /dev/vdb tank || zpool create -m none tank /dev/vdb
`;

/** A node with OpenZFS, udev and the pool `tank`. Debian has no headers for user-mode Linux, so this is QEMU. */
class OpenZfsNode extends GuestNode {
  prelude = PRELUDE;

  machine() {
    const disk = (name) => ['-drive', `file=${this.path(name)},format=raw,if=virtio`];
    const folder = (tag, path) => ['-virtfs', `local,mount_tag=${tag},security_model=none,path=${path}`];
    return [
      ...['qemu-system-x86_64', '-accel', 'tcg', '-m', '1536', '-nodefaults', '-no-reboot'],
      ...['-display', 'none', '-serial', 'stdio'],
      ...['-kernel', `${OPENZFS}/vmlinuz`, '-initrd', `${OPENZFS}/initrd`],
      ...['-append', `console=ttyS0 quiet panic=-1 mitigations=off net.ifnames=0 OPENZFS=${OPENZFS}`],
      ...['-netdev', `tap,id=net,ifname=${this.port},script=no,downscript=no`],
      ...['-device', `virtio-net-pci,netdev=net,romfile=,mac=02:77:00:00:00:0${this.n}`],
      ...[...disk('disk.img'), ...disk('tank.img')],
      ...[...folder('host', '/,readonly=on,multidevs=remap'), ...folder('shared', this.path('shared'))],
    ];
  }

  async powerOn() {
    await succeed(['truncate', '-s', '1G', this.path('tank.img')]);
    return super.powerOn();
  }

  /** Lets the client and the CLI run on the host, as Node takes seconds to start under emulation. */
  async forwardApi() {
    const socket = `${this.root}/var/run/kedge.sock`;
    mkdirSync(dirname(socket), { recursive: true });
    await this.sh(
      `setsid socat TCP-LISTEN:${API_PORT},fork UNIX:$KEDGE_ROOT/var/run/kedge.sock >/dev/null 2>&1 &`,
    );
    launch([...this.lab.enter, 'socat', `UNIX-LISTEN:${socket},fork`, `TCP:${this.address}:${API_PORT}`], {
      env: this.env,
    });
    await until(() => this.ok('get', 'svc').then(() => true));
  }
}

class OpenZfsLab extends GuestLab {
  newNode(n) {
    return n > this.guestCount ? super.newNode(n) : new OpenZfsNode(this, n);
  }
}

/** It is yet to be opened or formed. */
export function openZfsLab(guestCount) {
  const lab = new OpenZfsLab(scratchFolder(), guestCount);
  onTestFinished(async ({ task }) => {
    if (task.result?.errors) await Promise.all(lab.guests.map((guest) => guest.copyLogsOut()));
    attachLogs(task, lab.nodes);
    await lab.close();
  });
  return lab;
}

/** One guest with a running daemon. */
export async function openZfsNode() {
  const [node] = (await openZfsLab(1).open(1)).nodes;
  await node.start();
  await node.forwardApi();
  return node;
}
