import { spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  closeSync,
  existsSync,
  fstatSync,
  mkdirSync,
  openSync,
  rmSync,
  statSync,
  symlinkSync,
} from 'node:fs';
import { succeed } from './sandbox.js';
import { until } from './until.js';

export const DISK_NEEDS = ['/dev/loop-control', 'losetup', 'mkfs.ext4', 'fallocate', 'perl'];
const LOOP_MAJOR = 7;
/** EXT4_IOC_SHUTDOWN on descriptor 3, with the flag that flushes neither the data nor the journal. */
const STOP_WRITING = `open my $fs, '<&=', 3 or die $!; ioctl $fs, 0x8004587d, my $flag = pack 'L', 2 or die $!`;

/**
 * Ends a node with `end`, and discards what it had not flushed to the ext4 in `image`, which an unmount would write.
 * `window` is the path of that mount from outside the node.
 */
export async function loseUnflushed(window, image, end) {
  const fd = openSync(window, 'r');
  try {
    const { dev } = fstatSync(fd);
    if (((dev >> 8) & 0xfff) !== LOOP_MAJOR || dev === statSync(image).dev)
      throw new Error(`${window} is not the node's own filesystem`);
    await end();
    const perl = spawn('perl', ['-e', STOP_WRITING], { stdio: ['ignore', 'ignore', 'inherit', fd] });
    if ((await once(perl, 'exit'))[0] !== 0) throw new Error(`cannot stop the writes to ${image}`);
  } finally {
    closeSync(fd);
  }
}

/** A small ext4 for a lab node's root. It is mounted only in the node's namespace, and so goes with it. */
export class NodeDisk {
  constructor(node, bytes) {
    Object.assign(this, { node, bytes, image: node.path('disk.img') });
    /** Shows the mounted filesystem to those outside the node. */
    this.window = node.path('mounted');
  }

  /** Gives the command with which the node mounts it. */
  async prepare() {
    const { image, node } = this;
    if (!existsSync(image)) {
      mkdirSync(node.root);
      await succeed(['mkfs.ext4', '-q', '-m0', '-b4096', image, `${this.bytes / 1024}k`]);
    }
    // The kernel lets go of the last boot's mount a moment after its processes.
    await until(async () => (await succeed(['losetup', '-j', image])) === '');
    return `mount -o loop,errors=continue ${image} ${node.root}`;
  }

  openWindow() {
    rmSync(this.window, { force: true });
    symlinkSync(`/proc/${this.node.init}/root${this.node.root}`, this.window);
  }

  loseUnflushed(end) {
    return loseUnflushed(this.window, this.image, end);
  }

  /** Takes every free block, in ever smaller steps. */
  fill() {
    const { root } = this.node;
    return this.node.sh(`mountpoint -q ${root}; touch ${root}/filler
      for step in 67108864 4194304 262144 4096; do
        while fallocate -o $(stat -c %s ${root}/filler) -l $step ${root}/filler 2>/dev/null; do :; done
      done
      sync -f ${root}; test $(stat -f -c %a ${root}) -lt 16`);
  }

  /** Once the node has gone. */
  discard() {
    for (const path of [this.window, this.image]) rmSync(path, { force: true });
  }

  free() {
    return this.node.sh(`rm -f ${this.node.root}/filler; sync -f ${this.node.root}`);
  }
}
