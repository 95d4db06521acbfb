import { dirname } from 'node:path/posix';
import { PassThrough } from 'node:stream';
import { text as readAll } from 'node:stream/consumers';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { parseArgs } from 'node:util';

// A stand-in for the `zfs` and `zpool` of OpenZFS, with the rules of its dmu_send.c, dmu_recv.c, dsl_crypt.c and
// libzfs as of 2.4. A pool stands for a node. A file is { text, block }, where the block is `small`, `large`, or
// `split` for a large one that a stream without -L has cut up.

const ONLY_FOR = {
  filesystem: ['canmount', 'atime', 'mountpoint', 'recordsize', 'exec', 'setuid', 'quota', 'refquota'],
  volume: ['volsize'],
};
const [flag, word, words] = [{ type: 'boolean' }, { type: 'string' }, { type: 'string', multiple: true }];
const OPTIONS = {
  get: { H: flag, p: flag, r: flag, o: word, s: word },
  send: { L: flag, w: flag, i: word, I: word },
  receive: { u: flag, o: words },
  create: { p: flag, o: words, V: word },
  snapshot: { r: flag, o: words },
  clone: { o: words },
  destroy: { r: flag, d: flag },
  'load-key': { n: flag },
};

function refuse(message) {
  throw new Error(message);
}
const pairs = (list = []) => Object.fromEntries(list.map((one) => one.split(/=(.*)/, 2)));
const same = (a, b) => JSON.stringify(a) === JSON.stringify(b);
const poolOf = (name) => name.split('/')[0];
const stateOf = ({ files, hasLarge, volsize }) => structuredClone({ files, hasLarge, volsize });

export class OpenZfs {
  datasets = [];
  /** By pool: its `keys` by location, its `disabled` features, and whether it `isBefore241`. */
  pools = {};
  mounts = [];
  /** What each stream that was received was like. */
  received = [];
  #count = 0;
  #isStreamEmpty = true;

  addPool(name, settings) {
    this.pools[name] = { keys: {}, disabled: [], ...settings };
    this.#add(name, {});
  }

  find = (name) => this.datasets.find((one) => one.name === name);
  open = (name) => this.find(name) ?? refuse(`cannot open '${name}': dataset does not exist`);
  isLocked = ({ key }) => Boolean(key && !key.root.isKeyLoaded);
  read = (name) =>
    Object.fromEntries(Object.entries(this.open(name).files).map(([file, { text }]) => [file, text]));

  write(name, file, text) {
    const dataset = this.open(name);
    if (this.isLocked(dataset)) refuse('encryption key not loaded');
    const block = dataset.files[file]?.block ?? (dataset.props.recordsize === '1M' ? 'large' : 'small');
    dataset.files[file] = { text, block };
    dataset.hasLarge ||= block === 'large';
  }

  /** Runs a command line that has no spaces in its words. */
  sh(line) {
    return this.#run(line.split(' '));
  }

  /** In place of `withPiped`. */
  async piped({ name, argv: [tool, ...args] }, work) {
    const [stdin, stdout] = [new PassThrough(), new PassThrough()];
    const ended = (async () => {
      try {
        if (tool === 'zpool') stdout.write(this.#feature(args));
        else
          stdout.write(this.#run(args, args[0] === 'receive' ? await this.#header(stdin, args) : '') ?? '');
        if (args[0] === 'send') await this.#trickle(stdout);
      } catch (error) {
        stdin.destroy();
        throw new Error(`${name} exited with code 1: ${error.message}`);
      } finally {
        stdout.end();
      }
    })();
    ended.catch(() => {});
    return work({ stdin, stdout, ended });
  }

  /** A stream that holds something is still under way when its receiver refuses it. */
  async #trickle(stdout) {
    for (let left = this.#isStreamEmpty ? 0 : 5; left > 0; left--)
      stdout.write(await nextTurn(' '.repeat(1024)));
  }

  /** A stream is judged by its beginning, and the rest of one that is refused is never read. */
  async #header(stdin, args) {
    const chunks = stdin.iterator({ destroyOnReturn: false });
    const header = String((await chunks.next()).value);
    await chunks.return();
    const [first] = JSON.parse(header);
    if (first.from) this.#checkIncrement(this.open(args.at(-1)), first);
    await readAll(stdin);
    return header;
  }

  #feature(args) {
    const [property, pool] = args.slice(-2);
    return this.pools[pool].disabled.includes(property.replace('feature@', '')) ? 'disabled\n' : 'enabled\n';
  }

  #run([verb, ...args], input) {
    const { values, positionals } = parseArgs({ args, options: OPTIONS[verb] ?? {}, allowPositionals: true });
    return this[`zfs ${verb}`](values, ...positionals, input);
  }

  #add(name, fields) {
    if (this.find(name)) refuse(`cannot create '${name}': dataset already exists`);
    if (name.includes('/') && this.open(dirname(name)).type === 'volume')
      refuse('parent is not a filesystem');
    const dataset = { name, type: 'filesystem', props: {}, files: {}, snapshots: [], ...fields };
    this.datasets.push(dataset);
    return dataset;
  }

  #below = (name) => this.datasets.filter((one) => `${one.name}/`.startsWith(`${name}/`));

  #snapshot(full) {
    const [name, short] = full.split('@');
    const dataset = this.open(name);
    const snapshot = dataset.snapshots.find((one) => one.name === short);
    return [dataset, snapshot ?? refuse(`cannot open '${full}': dataset does not exist`)];
  }

  #take(dataset, name, fields) {
    const id = String(++this.#count);
    const ivset = dataset.key && `9${id}`;
    dataset.snapshots.push({ name, guid: id, txg: id, ivset, props: {}, ...stateOf(dataset), ...fields });
  }

  #inheritedKey(name) {
    const parent = this.open(dirname(name));
    if (this.isLocked(parent)) refuse('inherited key must be loaded');
    return parent.key && { ...parent.key, id: ++this.#count };
  }

  #assertApplies({ name, type }, property) {
    if (ONLY_FOR[type === 'volume' ? 'filesystem' : 'volume'].includes(property))
      refuse(`cannot set property for '${name}': '${property}' does not apply to datasets of this type`);
  }

  #value(dataset, snapshot, property) {
    const own = snapshot ?? dataset;
    if (property in own.props) return [own.props[property], 'local'];
    if (property === 'volsize' && own.volsize) return [own.volsize, 'local'];
    if (property.startsWith('written@')) {
      const [, since] = this.#snapshot(`${dataset.name}@${property.slice(8)}`);
      return [same(since.files, own.files) ? '0' : '8192', '-'];
    }
    if (property === 'mountpoint' && !snapshot && dataset.type === 'filesystem') {
      const [point, source] = dataset.name.includes('/')
        ? this.#value(this.open(dirname(dataset.name)), undefined, property)
        : ['', 'default'];
      const from = source === 'local' ? `inherited from ${dirname(dataset.name)}` : source;
      return [`${point}/${dataset.name.split('/').at(-1)}`, from];
    }
    const { key } = dataset;
    const known = {
      type: snapshot ? 'snapshot' : dataset.type,
      guid: own.guid,
      createtxg: own.txg,
      ivsetguid: own.ivset,
      encryptionroot: key?.root.name,
      keystatus: key && (key.root.isKeyLoaded ? 'available' : 'unavailable'),
      keylocation: snapshot ? '-' : 'none',
    };
    return [known[property] ?? '-', '-'];
  }

  'zfs get'({ r, s }, properties, name) {
    const withSnapshots = (dataset) => [[dataset], ...dataset.snapshots.map((one) => [dataset, one])];
    const named = name.includes('@') ? this.#snapshot(name) : [this.open(name)];
    const rows = (r ? this.#below(name).flatMap(withSnapshots) : [named]).flatMap(([dataset, snapshot]) =>
      (properties === 'all' ? [...Object.keys(dataset.props), 'volsize'] : properties.split(',')).map(
        (one) => [
          snapshot ? `${dataset.name}@${snapshot.name}` : dataset.name,
          one,
          ...this.#value(dataset, snapshot, one),
        ],
      ),
    );
    return rows.flatMap((row) => (s && row[3] !== s ? [] : `${row.join('\t')}\n`)).join('');
  }

  'zfs set'(_, assignment, name) {
    const [[property, value]] = Object.entries(pairs([assignment]));
    if (name.includes('@')) return void Object.assign(this.#snapshot(name)[1].props, { [property]: value });
    const dataset = this.open(name);
    this.#assertApplies(dataset, property);
    if (property === 'keylocation' && dataset.key?.root !== dataset)
      refuse('keylocation may only be set on encryption roots');
    (property === 'volsize' ? dataset : dataset.props)[property] = value;
  }

  'zfs inherit'(_, property, name) {
    const own = name.includes('@') ? this.#snapshot(name)[1] : this.open(name);
    this.#assertApplies(own, property);
    delete own.props[property];
  }

  'zfs create'({ o, V }, name) {
    const { encryption, keyformat: _, ...props } = pairs(o);
    const key = encryption ? undefined : this.#inheritedKey(name);
    const dataset = this.#add(name, { props, key, ...(V && { type: 'volume', volsize: V }) });
    if (encryption !== 'on') return;
    const secret = this.pools[poolOf(name)].keys[props.keylocation] ?? 'typed';
    Object.assign(dataset, { key: { id: ++this.#count, root: dataset, secret }, isKeyLoaded: true });
  }

  'zfs snapshot'({ r, o }, full) {
    const [name, short] = full.split('@');
    for (const dataset of r ? this.#below(name) : [this.open(name)])
      this.#take(dataset, short, { props: pairs(o) });
  }

  'zfs destroy'({ r }, name) {
    const isCloned = (snapshot) => this.datasets.some(({ origin }) => origin === snapshot);
    if (name.includes('@')) {
      const [dataset, snapshot] = this.#snapshot(name);
      if (isCloned(snapshot)) refuse('snapshot has dependent clones');
      return void dataset.snapshots.splice(dataset.snapshots.indexOf(snapshot), 1);
    }
    const doomed = r ? this.#below(name) : [this.open(name)];
    if (doomed.some(({ snapshots }) => snapshots.some(isCloned))) refuse('filesystem has dependent clones');
    this.datasets = this.datasets.filter((one) => !doomed.includes(one));
  }

  'zfs clone'({ o }, from, name) {
    const [{ type, key }, origin] = this.#snapshot(from);
    for (const property of Object.keys(pairs(o))) this.#assertApplies({ name, type }, property);
    this.#add(name, { type, key: key && { ...key }, origin, props: pairs(o), ...stateOf(origin) });
  }

  'zfs promote'(_, name) {
    const clone = this.open(name);
    const old = this.datasets.find(({ snapshots }) => snapshots.includes(clone.origin));
    clone.snapshots.unshift(...old.snapshots.splice(0, old.snapshots.indexOf(clone.origin) + 1));
    [old.origin, clone.origin] = [clone.origin, old.origin];
    if (old.key?.root !== old) return;
    for (const { key } of this.datasets) if (key?.root === old) key.root = clone;
    clone.props.keylocation = old.props.keylocation;
    delete old.props.keylocation;
  }

  'zfs rename'(_, from, to) {
    const [dataset, parent] = [this.open(from), this.open(dirname(to))];
    if (this.find(to)) refuse(`cannot rename to '${to}': dataset already exists`);
    if (parent.type === 'volume') refuse('parent is not a filesystem');
    const root = dataset.key?.root;
    if (dirname(from) !== parent.name && root && root !== dataset && root !== parent.key?.root)
      refuse('cannot move encrypted child outside of its encryption root');
    for (const one of this.#below(from)) one.name = to + one.name.slice(from.length);
  }

  'zfs load-key'({ n }, name) {
    const dataset = this.open(name);
    if (dataset.key?.root !== dataset) refuse(`Keys must be loaded for encryption root of '${name}'`);
    if (!n && dataset.isKeyLoaded) refuse(`Key already loaded for '${name}'`);
    if (dataset.props.keylocation === 'prompt')
      throw new Error('the test hangs, as zfs waits for a key on stdin');
    const secret = this.pools[poolOf(name)].keys[dataset.props.keylocation];
    if (!secret) refuse('Key load error: Failed to open key material file: No such file or directory');
    if (secret !== dataset.key.secret) refuse(`Key load error: Incorrect key provided for '${name}'`);
    dataset.isKeyLoaded ||= !n;
  }

  'zfs unload-key'(_, name) {
    this.open(name).isKeyLoaded = false;
  }

  'zfs mount'(_, name) {
    const dataset = this.open(name);
    if (this.isLocked(dataset)) refuse(`cannot mount '${name}': encryption key not loaded`);
    this.mounts.push({ type: 'zfs', source: name, point: this.#value(dataset, undefined, 'mountpoint')[0] });
  }

  'zfs unmount'(_, name) {
    this.mounts = this.mounts.filter(({ source }) => source !== name);
  }

  'zfs send'({ L, w, i, I }, full) {
    const [dataset, last] = this.#snapshot(full);
    if (!w && this.isLocked(dataset)) refuse('dataset key must be loaded');
    const { snapshots, type, key } = dataset;
    let from = (i ?? I) && this.#snapshot(i ?? I)[1];
    const steps = (
      I ? snapshots.slice(snapshots.indexOf(from) + 1, snapshots.indexOf(last) + 1) : [last]
    ).map((to) => {
      const isLarge = Boolean((L || w) && to.hasLarge);
      const changed = Object.entries(to.files)
        .filter(([file, { text }]) => from?.files[file]?.text !== text)
        .map(([file, { text, block }]) => [
          file,
          { text, block: block === 'large' && !isLarge ? 'split' : block },
        ]);
      const raw = w && key ? { id: key.id, secret: key.secret, from: from?.ivset, to: to.ivset } : undefined;
      const step = {
        name: to.name,
        guid: to.guid,
        from: from?.guid,
        type,
        volsize: to.volsize,
        isLarge,
        raw,
        changed,
      };
      from = to;
      return step;
    });
    // Only a stream that is not raw and holds no change is as short as two records.
    this.#isStreamEmpty = !steps.some(({ raw, changed }) => raw || changed.length > 0);
    return JSON.stringify(steps).padEnd(624);
  }

  #checkIncrement(dataset, { from, raw, isLarge }) {
    if (raw && !dataset.key) refuse('cannot perform raw receive on top of existing unencrypted dataset');
    if (!raw && this.isLocked(dataset)) refuse('inherited key must be loaded');
    const base = dataset.snapshots.find(({ guid }) => guid === from);
    if (!base) refuse('most recent snapshot does not match incremental source');
    if (!same(base.files, dataset.files) || (raw && base !== dataset.snapshots.at(-1)))
      refuse(`destination ${dataset.name} has been modified since most recent snapshot`);
    if (base.hasLarge && !isLarge)
      refuse('incremental send stream requires -L (--large-block), to match previous receive.');
    if (raw && raw.from !== base.ivset) refuse('IV set guid mismatch.');
    if (raw && raw.id !== dataset.key.id) refuse('encryption key does not match existing key');
  }

  #begin(name, { type, raw }, { encryption }) {
    if (this.find(name)) refuse(`destination '${name}' exists must specify -F to overwrite it`);
    if (raw && encryption)
      refuse("encryption property 'encryption' cannot be set or excluded for raw streams.");
    const dataset = this.#add(name, {
      type,
      key: raw || encryption === 'off' ? undefined : this.#inheritedKey(name),
    });
    if (!raw) return;
    dataset.key = { id: raw.id, secret: raw.secret, root: dataset };
    dataset.props.keylocation = 'prompt';
  }

  #apply(dataset, { changed, raw }) {
    for (const [file, { text, block }] of changed) {
      const had = dataset.files[file]?.block;
      // A file of one block is emptied when its block size changes, and only the changed pieces arrive.
      const isLost = had === 'large' && block === 'split';
      dataset.files[file] = {
        text: isLost ? 'zeroes' : text,
        block: had === 'split' && !raw ? had : block,
      };
      dataset.hasLarge ||= dataset.files[file].block === 'large';
    }
  }

  'zfs receive'({ o }, name, stream) {
    const { disabled, isBefore241 } = this.pools[poolOf(name)];
    for (const step of JSON.parse(stream)) {
      const { raw, isLarge, from } = step;
      if ((isLarge && disabled.includes('large_blocks')) || (raw && disabled.includes('encryption')))
        refuse('pool must be upgraded to receive this stream.');
      if (from && pairs(o).encryption)
        refuse("encryption property 'encryption' cannot be set for incremental streams.");
      if (from) this.#checkIncrement(this.open(name), step);
      else this.#begin(name, step, pairs(o));
      const dataset = this.open(name);
      this.#apply(dataset, step);
      dataset.hasLarge ||= isLarge && !isBefore241;
      dataset.volsize = step.volsize;
      this.#take(dataset, step.name, { guid: step.guid, ...(raw && { ivset: raw.to }) });
      this.received.push({ isWhole: !from, isRaw: Boolean(raw), isLarge });
    }
  }
}
