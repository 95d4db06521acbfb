import { mkdirSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { LocalInstance } from '../../controllers/instance/local/local-instance.js';
import { ghostOf, placeholderOf } from '../../controllers/instance/model/stand-ins.js';
import { LocalVolumes } from '../../controllers/instance/volumes/local-volumes.js';
import { parsePath } from '../../src/config/language/object-path.js';
import { lateLookupFor } from '../../src/config/late.js';
import { createHost } from '../../src/host/host.js';
import { bootFolder, resolvePaths } from '../../src/host/system/paths.js';
import { evalContext } from '../support/config.js';
import { scratchFolder } from '../support/scratch.js';

const [VOLUME, CONSUMER] = [parsePath('vol/data'), parsePath('web')];

/** A node whose every pass over the Volume ends at once, after `onPass`. */
function nodeWith(instance, onPass = () => {}) {
  const paths = resolvePaths({ KEDGE_ROOT: scratchFolder() });
  for (const folder of [paths.ledgers, bootFolder(paths)]) mkdirSync(folder, { recursive: true });
  const services = { host: createHost(paths), catalog, shutdown: new AbortController().signal };
  const local = new LocalInstance(VOLUME, services, () => {});
  onTestFinished(() => local.close());
  local.update(instance, evalContext, {}, {});
  const node = { entry: { local, passesBegun: 0, isBusy: false } };
  const pass = () => {
    node.entry.passesBegun += 1;
    onPass(node);
    volumes.notePass(VOLUME);
  };
  const volumes = new LocalVolumes({ find: () => node.entry, interrupt: () => setImmediate(pass) });
  return volumes;
}

test.each([ghostOf, placeholderOf])(
  'a Volume that only its ledger tells of is not up for a consumer (%o)',
  async (standIn) => {
    const volumes = nodeWith(standIn(VOLUME, 'n1', false));
    expect(volumes.observe(VOLUME).status).not.toBe('up');
    await expect(volumes.hold(VOLUME, CONSUMER, 'volume#1', AbortSignal.timeout(50))).rejects.toThrow();
  },
);

test('a consumer hears of a Volume that goes while it waits', async () => {
  const instance = placeholderOf(VOLUME, 'n1', false);
  instance.spec.owner.uid = 'the-uid';
  const volumes = nodeWith(instance, (node) => Object.assign(node, { entry: undefined }));
  const holding = volumes.hold(VOLUME, CONSUMER, 'volume#1', new AbortController().signal);
  await expect(holding).rejects.toThrow('vol/data has been deleted');
});

test('a mount point that is not known is never an empty path', () => {
  const lookUp = lateLookupFor(CONSUMER, { observationOf: () => ({ status: 'up', info: {} }) });
  expect([lookUp('volume#1.mnt'), lookUp('volume#1.exposed_devs')]).toEqual([undefined, '']);
});
