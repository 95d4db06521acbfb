import { posix, resolve } from 'node:path';
import type { Field } from '../field.js';
import type { Draft } from './draft.js';
import { objectName } from './stack.js';

// Named volumes, paths of the host and tmpfs.

interface Mount {
  type: string;
  source?: string;
  target: string;
  options: string[];
}

const OPTION = /^(ro|rw|z|Z|nocopy|r?(shared|slave|private))$/;
/** They tune Docker Desktop's file sharing, and mean nothing on Linux. */
const CONSISTENCY = ['cached', 'delegated', 'consistent'];

function shortMount(entry: Field): Mount {
  const parts = entry.text().split(':');
  const [source = '', target, listed] = parts;
  if (/^[a-z]:\\/i.test(entry.text()))
    throw entry.fault('this is a path of Windows; give one of the Linux host');
  if (parts.length > 3 || parts.includes('')) throw entry.fault('expected [SOURCE:]TARGET[:OPTIONS]');
  if (target === undefined) return { type: 'volume', target: source, options: [] };
  const options = listed?.split(',').filter((option) => !CONSISTENCY.includes(option)) ?? [];
  if (!options.every((option) => OPTION.test(option)))
    throw entry.fault('the options are ro, rw, z, Z, nocopy and a propagation such as rslave');
  return { type: /^[./~]/.test(source) ? 'bind' : 'volume', source, target, options };
}

function longMount(entry: Field): Mount {
  const bind = entry.get('bind');
  entry.get('consistency')?.dismiss();
  const options = [
    entry.get('read_only')?.boolean() && 'ro',
    entry.get('volume')?.get('nocopy')?.boolean() && 'nocopy',
    bind?.get('propagation')?.text(),
    bind?.get('selinux')?.text(),
  ].filter((option) => typeof option === 'string');
  return {
    type: entry.need('type').text(),
    source: entry.get('source')?.text(),
    target: entry.need('target').text(),
    options,
  };
}

const shortText = (source: string, { target, options }: Mount): string =>
  [source, target, options.join(',')].filter(Boolean).join(':');

function addBind(draft: Draft, mount: Mount, entry: Field): void {
  if (!mount.source) throw entry.fault('source is missing');
  const path = resolve(entry.path(mount.source));
  const mustExist = entry.isMapping && entry.get('bind')?.get('create_host_path')?.boolean() === false;
  if (!mustExist) {
    draft.append('volume_mounts', shortText(path, mount), entry);
    return;
  }
  if (mount.options.some((option) => /^z$/i.test(option)))
    draft.stack.warn(entry, 'selinux has no equivalent with create_host_path: false');
  const options = mount.options
    .filter((option) => !/^z$/i.test(option))
    .map((option) => (option === 'ro' ? 'readonly' : `bind-propagation=${option}`));
  draft.flag('mount', ['type=bind', `source=${path}`, `target=${mount.target}`, ...options].join(','), entry);
}

function addNamed(draft: Draft, mount: Mount, source: string, entry: Field): void {
  const { stack } = draft;
  const declaration = stack.declared('volumes', source, entry);
  const { name, isExternal } = stack.engineName(source, declaration);
  const subpath = entry.isMapping ? entry.get('volume')?.get('subpath') : undefined;
  const [driver, settings] = [declaration.get('driver'), declaration.get('driver_opts')];
  const isCustom = settings !== undefined || (driver !== undefined && driver.text() !== 'local');
  const { pool, engine } = stack.options;
  if (pool && !isExternal && !isCustom) {
    const volume = objectName(source);
    if (stack.claim('Volume', volume, declaration))
      stack.warn(
        declaration,
        `the Volume ${volume} starts empty; nothing is copied from the image or from the engine's volume ${name}`,
      );
    draft.storage[`volume#${volume}`] = { name: volume, pool };
    const options = mount.options.filter((option) => option !== 'nocopy');
    draft.append(
      'volume_mounts',
      shortText(posix.join(volume, subpath?.text() ?? ''), { ...mount, options }),
      entry,
    );
    return;
  }
  // Mounting the whole volume instead would show the app other data than it expects.
  if (subpath)
    throw subpath.fault("the engine's volumes are mounted whole; use --pool, or mount a path of the host");
  if (isCustom) {
    stack.warn(
      settings ?? declaration,
      `Kedge passes no driver or options on; the start fails until the volume ${name} exists, as from \`${engine} volume create\``,
    );
    settings?.dismiss();
  }
  // The engine would make up an empty local volume, and the data would go there.
  if (isExternal || isCustom) draft.required.add(`${engine} volume inspect ${name} >/dev/null`);
  draft.flag('volume', shortText(name, mount), entry);
}

function addTmpfs(draft: Draft, { target, options }: Mount, entry: Field): void {
  const settings = ['size', 'mode'].flatMap((key) => {
    const text = entry.get('tmpfs')?.get(key)?.text();
    if (text === undefined) return [];
    const isDecimalMode = key === 'mode' && /^[1-9]\d*$/.test(text);
    return `tmpfs-${key}=${isDecimalMode ? Number(text).toString(8) : text.replace(/^0o/, '0')}`;
  });
  draft.flag(
    'mount',
    ['type=tmpfs', `target=${target}`, ...settings, ...(options.includes('ro') ? ['readonly'] : [])].join(
      ',',
    ),
    entry,
  );
}

export function convertVolumes(draft: Draft): void {
  for (const entry of draft.service.get('volumes')?.items() ?? []) {
    const mount = entry.isMapping ? longMount(entry) : shortMount(entry);
    if (!mount.target.startsWith('/')) throw entry.fault('the path in the container must be absolute');
    if (mount.type === 'bind') addBind(draft, mount, entry);
    else if (mount.type === 'tmpfs') addTmpfs(draft, mount, entry);
    else if (mount.type !== 'volume') throw entry.fault('Kedge mounts the types volume, bind and tmpfs');
    else if (mount.source) addNamed(draft, mount, mount.source, entry);
    else if (mount.options.includes('ro'))
      draft.flag('mount', `type=volume,target=${mount.target},readonly`, entry);
    else draft.flag('volume', mount.target, entry);
  }
}
