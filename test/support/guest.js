import { mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { testNeeding } from './needs.js';
import { KEDGE, launch, succeed } from './sandbox.js';
import { scratchFolder } from './scratch.js';

export const GUEST_NEEDS = ['root', 'linux.uml', 'tini', 'busybox', 'mkfs.ext4', 'modprobe'];
export const guestTest = testNeeding(...GUEST_NEEDS);

// The guest sees the host's files read-only under an overlay. /mnt is shared with the test, and
// /srv is a disk that lasts from one boot to the next.
export const INIT = `#!/bin/bash -e
export PATH=${dirname(process.execPath)}:/usr/sbin:/usr/bin
mount -t proc p /proc
grep -q 'User Mode Linux' /proc/cpuinfo
mount -t tmpfs t /mnt
mkdir -p /mnt/{upper/usr/lib,work,new}
ln -s uml/modules /mnt/upper/usr/lib/modules
insmod /usr/lib/uml/modules/$(uname -r)/kernel/fs/overlayfs/overlay.ko
mount -t overlay -o lowerdir=/,upperdir=/mnt/upper,workdir=/mnt/work root /mnt/new
cd /mnt/new
mount -t proc p proc; mount -t sysfs s sys; mount -t devtmpfs d dev; mount -t tmpfs r run
mount -t cgroup2 c sys/fs/cgroup
mount -t hostfs -o $SHARED shared mnt
# The programs that the kernel itself runs then see the same files.
[ -z "$PIVOT" ] || { mkdir -p old; pivot_root . old; }
exec chroot . tini -- bash -c 'bash /mnt/job.sh >/mnt/output 2>&1; echo $? >/mnt/code; sync; busybox poweroff -f'
`;

export const PRELUDE = `set -e
grep -q 'User Mode Linux' /proc/cpuinfo
ip link set lo up
modprobe -a ext4 crc32c_generic
mount /dev/ubda /srv
export KEDGE_ROOT=/srv/kedge KEDGE_NODE=n1 KEDGE=${KEDGE}
kedge() { node $KEDGE "$@"; }
power_loss() { echo 0 >/mnt/code; echo c >/proc/sysrq-trigger; }
`;

/** A user-mode Linux machine, for what must never be done to the host's kernel. */
export async function guest() {
  const folder = scratchFolder();
  const [shared, disk, init] = ['shared', 'disk.img', 'init'].map((name) => join(folder, name));
  mkdirSync(shared);
  writeFileSync(init, INIT, { mode: 0o755 });
  writeFileSync(disk, '');
  truncateSync(disk, 256 * 2 ** 20);
  await succeed(['mkfs.ext4', '-q', disk]);
  return {
    write: (name, content) => writeFileSync(join(shared, name), JSON.stringify(content)),
    read: (name) => readFileSync(join(shared, name), 'utf8'),
    /** Boots, runs a shell script that must succeed, and powers off. Gives the console's output. */
    async boot(script) {
      writeFileSync(join(shared, 'job.sh'), PRELUDE + script);
      for (const name of ['code', 'output']) writeFileSync(join(shared, name), '');
      const contained =
        'ulimit -c 0; setsid -w timeout -s KILL 400 unshare -npf --kill-child --mount-proc tini -- "$@" 2>&1 | cat';
      const kernel = [
        'linux.uml',
        'mem=1G',
        'root=/dev/root',
        'rootfstype=hostfs',
        'ro',
        `init=${init}`,
        `SHARED=${shared}`,
      ];
      const devices = [`ubda=${disk}`, `uml_dir=${folder}`, 'con=null', 'con0=null,fd:1', 'quiet'];
      const { stdout } = await launch(['bash', '-c', contained, '-', ...kernel, ...devices], {
        env: { ...process.env, TMPDIR: '/dev/shm' },
      }).ended;
      if (this.read('code').trim() !== '0')
        throw new Error(`the guest's job failed:\n${this.read('output')}\n${stdout}`);
      return stdout;
    },
  };
}
