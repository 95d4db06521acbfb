import { randomUUID } from 'node:crypto';
import { basename } from 'node:path';
import { absolutePath, string } from '../../config/language/converters.js';
import type { Keywords, Values } from '../../config/language/keyword.js';
import { messageOf } from '../../errors.js';
import {
  attributeFile,
  type BlockDevice,
  blockDevice,
  describeSignatures,
  isPresent,
  type Signature,
  signaturesOf,
  sizeOf,
  withUnderlying,
} from '../../host/storage/block-devices.js';
import { deviceFor, requireDevice } from '../../host/storage/loops.js';
import { needingModules } from '../../host/storage/modules.js';
import { awaitEarlierTools, change } from '../../host/storage/tools.js';
import { readTable } from '../../host/system/table-watcher.js';
import { requireTool } from '../../host/system/tools.js';
import type { Resource } from '../driver.js';
import { assertNoOtherUser, deviceName, inMebibytes, onlyFalse, optionsWithout } from './common.js';
import { assertBlank, assertUnclaimed, assertUnnamed, draftName } from './members.js';
import { sparingHostsOwn } from './optional.js';
import {
  assertStillOpens,
  fromInput,
  KEY_SUFFIX,
  noteClosed,
  noteOpened,
  passphraseOf,
  placeOf,
} from './passphrase.js';
import { failed } from './redundancy.js';

const LONGEST_LABEL = 47;

const formatOptions = optionsWithout(/^(-[dlM]|--(type|uuid|label|header|key-file|keyfile-|integrity))/);

const keywords = {
  dev: {
    type: absolutePath,
    required: true,
    inherit: 'never',
    example: '{disk#1.exposed_devs[0]}',
    text: 'The device that holds the encrypted data. The file of a disk.loop stands for its device.',
  },
  name: {
    type: deviceName(127),
    inherit: 'never',
    text: 'The name in /dev/mapper. Unset, it is the last part of `dev`, and `-crypt`.',
  },
  secret: {
    type: string,
    default: '{name}',
    inherit: 'never',
    live: true,
    dataUses: (name: string) => [{ kind: 'sec', name, key: `*${KEY_SUFFIX}` }],
    text: 'The Secret with the passphrase. For `disk#1`, its key is `disk_1_crypt_passphrase`.',
  },
  manage_passphrase: {
    type: onlyFalse,
    default: 'false',
    inherit: 'never',
    live: true,
    text: 'Kedge neither makes up a passphrase nor removes one, so `true` is not supported.',
  },
  label: {
    type: string,
    default: '{fqdn}',
    inherit: 'never',
    live: true,
    text: `The label to format it with, which is cut to ${LONGEST_LABEL} bytes.`,
  },
  create_options: {
    type: formatOptions,
    inherit: 'never',
    live: true,
    example: '--pbkdf-memory 65536',
    text: 'More options for `cryptsetup luksFormat`.',
  },
} as const satisfies Keywords;

interface Opened {
  name: string;
  uuid: string;
  backing: BlockDevice;
  /** The size of the backing device that the mapping is known to fill. */
  filledSize?: number;
}

type CryptDisk = Resource<typeof keywords, Opened, { uuid: string }>;

const mapperPath = (name: string): string => `/dev/mapper/${name}`;
const nameOf = ({ name, dev }: Values<typeof keywords>): string => name ?? `${basename(dev ?? '')}-crypt`;
/** How the device mapper's own UUID of the mapping begins. */
const mappingPattern = (uuid = '.*'): string => `^CRYPT-LUKS[12]-${uuid.replaceAll('-', '')}-`;

/** Another device may have the name. */
function mappingOf({ values, memo, host }: CryptDisk): BlockDevice | undefined {
  const opened = memo.get();
  const mapping = blockDevice(mapperPath(opened?.name ?? nameOf(values)));
  if (!mapping || !readTable(attributeFile(mapping, 'dm/uuid')).match(mappingPattern(opened?.uuid)))
    return undefined;
  const backing = opened || !values.dev ? undefined : deviceFor(host.paths, values.dev);
  return opened || withUnderlying(mapping).some(({ number }) => number === backing?.number)
    ? mapping
    : undefined;
}

/** LUKS2 has two, and one with the real label shows that the device is finished. */
async function headerOn(
  disk: CryptDisk,
  device: BlockDevice,
): Promise<(Signature & { isDraft: boolean }) | undefined> {
  const signatures = await signaturesOf(disk, device);
  const header = signatures.find(({ type }) => type === 'crypto_LUKS');
  // One half of a mirror shows the header of the whole, and must not be written by itself.
  const others = signatures.filter(({ type }) => type !== 'crypto_LUKS');
  if (header && others.length > 0)
    throw new Error(`${device.path} holds ${describeSignatures(others)}, as well as LUKS`);
  return header && { ...header, isDraft: signatures.every(({ label }) => label === draftName(disk)) };
}

async function wipe(disk: CryptDisk, device: BlockDevice): Promise<void> {
  await change(disk, ['wipefs', '--all', '--quiet', '--types', 'crypto_LUKS', device.path]);
}

async function provision(disk: CryptDisk): Promise<void> {
  const { values, host } = disk;
  await awaitEarlierTools(disk);
  const device = requireDevice(host.paths, values.dev);
  const header = await headerOn(disk, device);
  if (header && !header.isDraft) return;
  const [passphrase, options, uuid] = [
    passphraseOf(disk),
    formatOptions.checked(values.create_options),
    randomUUID(),
  ];
  // A header is written before its key slot, so an unfinished one may open with nothing.
  if (header) await wipe(disk, device);
  await assertBlank(disk, [device]);
  await disk.provisionMemo.set({ uuid });
  const identity = ['--type=luks2', `--uuid=${uuid}`, `--label=${draftName(disk)}`];
  const words = ['--batch-mode', ...identity, ...fromInput(passphrase), ...options, device.path];
  await change(disk, ['cryptsetup', 'luksFormat', ...words], 0, passphrase);
  const label = Buffer.from(values.label)
    .toString('utf8', 0, LONGEST_LABEL)
    .replace(/\ufffd$/, '');
  await change(disk, ['cryptsetup', 'config', `--label=${label}`, device.path]);
  disk.log(`formatted ${device.path} as LUKS2`);
}

async function unprovision(disk: CryptDisk): Promise<void> {
  const { values, host } = disk;
  await awaitEarlierTools(disk);
  const device = values.dev ? deviceFor(host.paths, values.dev) : undefined;
  if (!device || sizeOf(device) === 0) return disk.log('its device is not there, so nothing was wiped');
  const header = await headerOn(disk, device);
  if (!header) return;
  if (!header.isDraft && header.uuid !== disk.provisionMemo.get()?.uuid)
    return disk.log(`kept the encrypted data on ${device.path}, which Kedge did not create`);
  assertNoOtherUser(disk, [mapperPath(nameOf(values))]);
  assertUnnamed(disk, device);
  await assertUnclaimed(device);
  if (!header.isDraft) await change(disk, ['cryptsetup', 'erase', '--batch-mode', device.path]);
  await wipe(disk, device);
  disk.log(`erased the keys and the header of ${device.path}`);
}

async function start(disk: CryptDisk): Promise<void> {
  const { values, host } = disk;
  requireTool('cryptsetup');
  await awaitEarlierTools(disk);
  const [backing, name] = [requireDevice(host.paths, values.dev), nameOf(values)];
  const { uuid, isDraft } = (await headerOn(disk, backing)) ?? {};
  if (!uuid || isDraft)
    throw new Error(`${backing.path} holds no LUKS header, and only provisioning makes one`);
  const isOpen = mappingOf(disk) !== undefined;
  if (!isOpen && blockDevice(mapperPath(name))) throw new Error(`${mapperPath(name)} is another device`);
  disk.memo.set({ name, uuid, backing, filledSize: isOpen ? undefined : sizeOf(backing) });
  if (isOpen) return;
  const passphrase = passphraseOf(disk);
  const opening = change(
    disk,
    ['cryptsetup', 'open', ...fromInput(passphrase), backing.path, name],
    0,
    passphrase,
  );
  await needingModules(disk, ['dm_mod', 'dm_crypt'], opening).catch((cause: unknown) => {
    if (disk.signal.aborted) throw cause;
    throw new Error(`cannot open ${backing.path} with ${placeOf(disk)}: ${messageOf(cause)}`, { cause });
  });
  noteOpened(uuid, passphrase);
}

async function upkeep(disk: CryptDisk): Promise<boolean> {
  const [opened, mapping] = [disk.memo.get(), mappingOf(disk)];
  if (!opened || !mapping || !isPresent(opened.backing)) return false;
  await assertStillOpens(disk, opened.uuid, opened.backing.path);
  const [size, before] = [sizeOf(opened.backing), sizeOf(mapping)];
  if (size <= (opened.filledSize ?? 0)) return false;
  const passphrase = passphraseOf(disk);
  await change(disk, ['cryptsetup', 'resize', ...fromInput(passphrase), opened.name], 0, passphrase);
  disk.memo.set({ ...opened, filledSize: size });
  if (sizeOf(mapping) > before) disk.log(`grew ${mapping.path} to ${inMebibytes(sizeOf(mapping))}`);
  return true;
}

export const diskCrypt = sparingHostsOwn<typeof keywords, Opened, { uuid: string }>({
  id: 'disk.crypt',
  feature: 'disks',
  tools: ['cryptsetup'],
  summary: 'A LUKS device, opened with a passphrase from a Secret. It exposes /dev/mapper/NAME.',
  keywords,
  isFoundation: true,
  isOnBlockDevice: true,
  label: ({ name, dev }) => name ?? dev,
  dataPaths: (values) => (values.dev ? [values.dev, mapperPath(nameOf(values))] : []),
  devices: async ({ values }) => [values.dev],
  provision,
  unprovision,
  start,
  upkeep,
  vetsChanges: true,

  async status(disk) {
    const [mapping, backing] = [mappingOf(disk), disk.memo.get()?.backing];
    if (!mapping) return { status: 'down' };
    const info = { exposed_devs: mapping.path };
    if (backing && !isPresent(backing)) return { ...failed(`${backing.path} has gone`), info };
    const isSuspended = readTable(attributeFile(mapping, 'dm/suspended')) === '1';
    return isSuspended ? { ...failed('it is suspended'), info } : { status: 'up', info };
  },

  async stop(disk) {
    await awaitEarlierTools(disk);
    const mapping = mappingOf(disk);
    if (mapping) {
      await assertUnclaimed(mapping);
      await change(disk, ['cryptsetup', 'close', basename(mapping.path)]);
    }
    noteClosed(disk.memo.get()?.uuid ?? '');
  },

  fence({ memo }) {
    const opened = memo.get();
    if (!opened) return [];
    const ifStillOurs = 'grep -qs "$1" /sys/block/dm-*/dm/uuid && shift && exec "$@"';
    const close = [requireTool('cryptsetup'), 'close', opened.name];
    return [{ afterwards: ['/bin/sh', '-c', ifStillOurs, 'sh', mappingPattern(opened.uuid), ...close] }];
  },

  watch(disk, onChange) {
    const [mapping, backing] = [mappingOf(disk), disk.memo.get()?.backing];
    const files =
      mapping && backing ? [attributeFile(mapping, 'dm/suspended'), attributeFile(backing, 'size')] : [];
    const stops = files.map((file) => disk.host.tables.watch(file, onChange));
    return () => {
      for (const stop of stops) stop();
    };
  },
});
