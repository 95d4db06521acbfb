import { createReadStream, readdirSync, statSync } from 'node:fs';
import { basename, join, posix } from 'node:path';
import { type DataObject, dataKeys } from '../../../crds/data.js';
import type { KedgeObject } from '../../../crds/meta.js';
import { refOf } from '../../client/client.js';
import { hasCode, invalid, messageOf, type Problem } from '../../errors.js';
import { LIMITS, mebibytes } from '../../limits.js';
import { readBounded } from '../../manifest/sources.js';
import { globMatcher } from '../../util/glob.js';
import { type Cli, UsageError } from '../context.js';
import { forEachObject, nameOf } from '../each-object.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { tell, write } from '../output/terminal.js';
import { type KeyValue, keysOfEnvFile } from './env-file.js';
import { assertConfirmed, type Selection, selectedOfKinds, theOnly } from './selection.js';

export interface KeyOptions extends Selection, RenderOptions {
  key?: string;
  /** OpenSVC 3's name for `key`. */
  name?: string;
  value?: string;
  from?: string;
  fromEnvFile?: string;
  match?: string;
  yes?: boolean;
}

const KINDS = ['cfg', 'sec'];

function requiredKey({ key, name }: KeyOptions): string {
  const given = key ?? name;
  if (!given) throw new UsageError('name the key with --key');
  return given;
}

async function contentOf(source: string): Promise<Buffer> {
  const value = await readBounded(source === '-' ? process.stdin : createReadStream(source)).catch(
    (error: unknown) => {
      throw invalid(
        `cannot read ${source}: ${hasCode(error, 'ENOENT') ? 'there is no such file' : messageOf(error)}`,
      );
    },
  );
  if (value.length > LIMITS.objectBytes)
    throw invalid(`${source} is larger than the limit of ${mebibytes(LIMITS.objectBytes)} for an object`);
  return value;
}

/** One value, or one for each file below a folder or each variable of a file. */
async function valuesOf(cli: Cli, options: KeyOptions): Promise<KeyValue[]> {
  if (options.fromEnvFile !== undefined) return keysOfEnvFile(cli, options.fromEnvFile);
  const { value, from } = options;
  const key = options.key ?? options.name;
  if ((value === undefined) === (from === undefined))
    throw new UsageError('give either --value TEXT or --from FILE, where - is stdin');
  if (from === undefined) return [{ key: requiredKey(options), value: Buffer.from(value ?? '') }];
  if (from === '-') return [{ key: requiredKey(options), value: await contentOf(from) }];
  if (!statSync(from, { throwIfNoEntry: false })?.isDirectory())
    return [{ key: key ?? basename(from), value: await contentOf(from) }];
  const files = readdirSync(from, { recursive: true, encoding: 'utf8' }).filter((file) =>
    statSync(join(from, file)).isFile(),
  );
  const values: KeyValue[] = [];
  for (const file of files.sort())
    values.push({ key: posix.join(key ?? basename(from), file), value: await contentOf(join(from, file)) });
  return values;
}

function tellWarnings(object: KedgeObject, warnings: readonly Problem[]): void {
  for (const { message } of warnings) tell(`warning: ${nameOf(object)}: ${message}`);
}

export async function writeKeys(
  cli: Cli,
  options: KeyOptions,
  action: 'add' | 'change' | 'append' | 'remove',
): Promise<void> {
  const given = action === 'remove' ? [{ key: requiredKey(options) }] : await valuesOf(cli, options);
  const writes = given.map((write) => ({ ...write, onlyIfAbsent: action === 'add' }));
  const client = await cli.client();
  const objects = await selectedOfKinds(cli, options, KINDS, action);
  if (action !== 'add') await assertConfirmed(action, objects, options);
  const { finish } = await forEachObject(objects, async (object) => {
    const ref = refOf(object);
    const appended = async ({ key, value }: { key: string; value?: Buffer }) => {
      const { value: onlyIfValue } = await client.config.readKey({ ref, key });
      return { key, onlyIfValue, value: Buffer.concat([onlyIfValue, value ?? Buffer.alloc(0)]) };
    };
    const { warnings } = await client.config.writeKeys({
      ref,
      writes: action === 'append' ? await Promise.all(given.map(appended)) : writes,
    });
    tellWarnings(object, warnings);
  });
  finish();
}

export async function rename(cli: Cli, options: KeyOptions & { to: string }): Promise<void> {
  const key = requiredKey(options);
  if (!options.to) throw new UsageError('the new name is empty');
  const object = theOnly(await selectedOfKinds(cli, options, KINDS, 'rename'), 'rename') as DataObject;
  if (dataKeys(object.spec).includes(options.to))
    throw invalid(`${nameOf(object)} has the key "${options.to}" already; remove that first`);
  const ref = refOf(object);
  const { config } = await cli.client();
  const { value } = await config.readKey({ ref, key });
  const { warnings } = await config.writeKeys({
    ref,
    writes: [
      { key: options.to, value, onlyIfAbsent: true },
      { key, onlyIfValue: value },
    ],
  });
  tellWarnings(object, warnings);
}

export async function keys(cli: Cli, options: KeyOptions): Promise<void> {
  const render = rendererFor(options);
  const objects = (await selectedOfKinds(cli, options, KINDS, 'keys')) as DataObject[];
  const matches = globMatcher((options.match ?? '*').replaceAll('*', '**'));
  const names = objects.flatMap((object) =>
    dataKeys(object.spec)
      .filter(matches)
      .map((key) => (objects.length > 1 ? `${nameOf(object)} ${key}` : key)),
  );
  render(names, () => names.join('\n'));
}

export async function decode(cli: Cli, options: KeyOptions): Promise<void> {
  const key = requiredKey(options);
  const object = theOnly(await selectedOfKinds(cli, options, KINDS, 'decode'), 'decode');
  write((await (await cli.client()).config.readKey({ ref: refOf(object), key })).value);
}
