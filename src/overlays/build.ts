import { secretKind } from '../../crds/data.js';
import { LIMITS } from '../limits.js';
import type { Decoded, Place, SourceDocument } from '../manifest/document.js';
import { isRecord, mapValues } from '../util/records.js';
import { Budget, faultAt, OverlayFault } from './fault.js';
import type { FileTree, TreeFile } from './file-tree.js';
import { type BuildOptions, OverlayFiles } from './files.js';
import { type FileReader, filesOfGenerator, generate } from './generator.js';
import { describeIdentity, Item, isNamed, keyOf, mappingAt } from './item.js';
import {
  checkKustomization,
  type Kustomization,
  type Locator,
  locatorOf,
  type PatchEntry,
} from './kustomization.js';
import { applyPatch } from './patch.js';

/** One folder's kustomization. */
interface Layer {
  folder: string;
  lines: readonly string[];
  fields: Kustomization;
  at: Locator;
}

const within =
  (at: Locator, ...start: (string | number)[]): Locator =>
  (...path) =>
    at(...start, ...path);

function assertDistinct(items: readonly Item[], placeOf: (item: Item) => Place): void {
  const seen = new Map<string, Item>();
  for (const item of items) {
    const first = seen.get(keyOf(item.identity))?.placeOf([]);
    if (first)
      throw faultAt(
        placeOf(item),
        `${describeIdentity(item.identity)} is declared twice; the first is at ${first.file}:${first.line}`,
      );
    seen.set(keyOf(item.identity), item);
  }
}

/** As in kustomize, any value but "false" counts. */
function isLocalConfig({ value }: Item): boolean {
  const mark = mappingAt(value, 'metadata', 'annotations')['config.kubernetes.io/local-config'];
  return mark !== undefined && String(mark) !== 'false';
}

/** Follows kustomize's order: resources, generators, patches, the namespace, and then labels. */
class Build {
  readonly #budget = new Budget();
  readonly #files: OverlayFiles;

  constructor(tree: FileTree, options: BuildOptions) {
    this.#files = new OverlayFiles(tree, this.#budget, options);
  }

  run(): Promise<readonly Item[]> {
    return this.#build('.', { file: this.#files.nameOf('.') }, []);
  }

  /** `users` are the folders that have led here, of which the last names this one at `place`. */
  async #build(folder: string, place: Place, users: readonly string[]): Promise<readonly Item[]> {
    const chain = [...users, folder];
    if (users.includes(folder)) {
      const cycle = chain.slice(users.indexOf(folder)).map((one) => this.#files.nameOf(one));
      throw faultAt(place, `the bases form a cycle: ${cycle.join(' > ')}`);
    }
    if (users.length > LIMITS.nestingDepth)
      throw faultAt(place, `the bases nest deeper than the limit of ${LIMITS.nestingDepth}`);
    const layer = await this.#open(folder, place);
    const resources = await this.#resources(layer, chain);
    const items = this.#patched(this.#withGenerated(resources, layer), layer);
    this.#stamp(items, layer);
    assertDistinct(items, (item) =>
      layer.fields.namespace ? layer.at('namespace') : item.placeOf(['metadata', 'name']),
    );
    return items;
  }

  async #open(folder: string, place: Place): Promise<Layer> {
    const file = await this.#files.kustomizationIn(folder, place);
    const [text, name] = [this.#files.textOf(file), this.#files.nameOf(file.path)];
    const [document, second] = this.#files.valuesIn(text, name);
    if (!document)
      throw faultAt({ file: name }, 'the file is empty; to declare nothing, write resources: []');
    if (second) throw faultAt(locatorOf(second)(), 'a kustomization is one document');
    const [fields, at] = [checkKustomization(document), locatorOf(document)];
    const { resources = [], patches = [], configMapGenerator = [] } = fields;
    const paths = [
      ...resources,
      ...patches.flatMap(({ path }) => path ?? []),
      ...configMapGenerator.flatMap(filesOfGenerator),
    ];
    await this.#files.load(folder, paths.map(String), at());
    return { folder, lines: text.split('\n'), fields, at };
  }

  async #resources({ folder, fields, at }: Layer, chain: readonly string[]): Promise<Item[]> {
    const listedAt = new Map<Item, Place>();
    for (const [index, path] of (fields.resources ?? []).entries()) {
      const place = at('resources', index);
      const found = this.#files.find(folder, String(path), place);
      const items =
        found.type === 'file' ? this.#itemsIn(found) : await this.#build(found.path, place, chain);
      for (const item of items) listedAt.set(item, place);
      if (listedAt.size > LIMITS.sourceObjects)
        throw faultAt(place, `the overlay has more than the limit of ${LIMITS.sourceObjects} objects`);
    }
    const items = [...listedAt.keys()];
    assertDistinct(items, (item) => listedAt.get(item) ?? at());
    return items;
  }

  #itemsIn(file: TreeFile): Item[] {
    const documents = this.#files.manifestsIn(file);
    if (documents.length === 0)
      throw faultAt(
        { file: this.#files.nameOf(file.path) },
        'this file holds no object; if that is meant, remove it from resources',
      );
    return documents.map((document) => {
      if (isNamed(document.value)) return new Item(document.value, document);
      throw faultAt(locatorOf(document)(), 'a manifest is a mapping with a kind and a metadata.name');
    });
  }

  #withGenerated(resources: readonly Item[], { folder, fields, at }: Layer): Item[] {
    const read: FileReader = (path, place) => {
      const file = this.#files.file(folder, path, place);
      return { file: this.#files.nameOf(file.path), bytes: this.#files.bytesOf(file) };
    };
    const items = [...resources];
    for (const [index, generator] of (fields.configMapGenerator ?? []).entries()) {
      const inEntry = within(at, 'configMapGenerator', index);
      const made = generate(items, generator, { at: inEntry, read, budget: this.#budget });
      if (made) items.push(made);
    }
    return items;
  }

  #patched(items: readonly Item[], layer: Layer): readonly Item[] {
    const isSecret = items.some(({ identity }) => identity.kind === secretKind.name);
    return (layer.fields.patches ?? []).reduce((left, entry, index) => {
      const at = within(layer.at, 'patches', index);
      const { text, documents } = this.#read(entry, { ...layer, at }, isSecret);
      // One that is commented out changes nothing. One with no text at all may have been cut short.
      if (documents.length === 0 && text.trim() !== '') return left;
      return applyPatch(left, { documents, target: entry.target, at }, this.#budget);
    }, items);
  }

  #read(
    { path, patch }: PatchEntry,
    { folder, lines, at }: Layer,
    isSecret: boolean,
  ): { text: string; documents: SourceDocument[] } {
    if ((path === undefined) === (patch === undefined))
      throw faultAt(at(), 'a patch needs either path or patch');
    if (patch === undefined) {
      const file = this.#files.file(folder, String(path), at('path'));
      const text = this.#files.textOf(file);
      return { text, documents: this.#files.valuesIn(text, this.#files.nameOf(file.path), { isSecret }) };
    }
    // Only after `|` are the patch's lines those of the file.
    const { file, line: start = 1 } = at('patch');
    const isBlock = /:\s+\|[-+\d]*\s*(#.*)?$/.test(lines[start - 1] ?? '');
    const lineInFile = (line: number): number => (isBlock ? start + line : start);
    return { text: patch, documents: this.#files.valuesIn(patch, file, { isSecret, lineInFile }) };
  }

  #stamp(items: readonly Item[], { fields: { namespace, labels = [] }, at }: Layer): void {
    this.#budget.look(items.length * (1 + labels.length), at());
    for (const item of items) {
      if (namespace && item.identity.namespace)
        item.changeMetadata({ namespace: String(namespace) }, () => at('namespace'));
      for (const [index, { pairs }] of labels.entries()) {
        const { labels: own = {} } = mappingAt(item.value, 'metadata');
        // Labels of the wrong shape are left for admission to refuse.
        if (!isRecord(own)) continue;
        this.#budget.weigh([own, pairs], at('labels', index));
        item.changeMetadata({ labels: { ...own, ...mapValues(pairs, String) } }, ([, , key = '']) =>
          at('labels', index, 'pairs', key),
        );
      }
    }
  }
}

/** The objects that the tree's kustomization gives, not yet admitted. With any error there are none. */
export async function buildOverlay(tree: FileTree, options: BuildOptions = {}): Promise<Decoded> {
  try {
    const items = await new Build(tree, options).run();
    // Only now, as an overlay may patch the mark away.
    const documents = items.filter((item) => !isLocalConfig(item)).map((item) => item.toDocument());
    return { documents, diagnostics: [] };
  } catch (error) {
    if (!(error instanceof OverlayFault)) throw error;
    return { documents: [], diagnostics: error.diagnostics };
  }
}
