import { posix } from 'node:path';
import { FILE_TOO_LARGE, LIMITS } from '../limits.js';
import {
  CONCEALED,
  type Decoded,
  mentionsSecret,
  type Place,
  type SourceDocument,
  SyntaxFault,
} from '../manifest/document.js';
import { pathOfIniFile } from '../manifest/ini-object.js';
import { decodeFile } from '../manifest/sources.js';
import { decodeText } from '../manifest/text.js';
import { readPlainYaml } from '../manifest/yaml-reader.js';
import { quoted } from '../util/text.js';
import { type Budget, faultAt, OverlayFault } from './fault.js';
import { type FileTree, type Found, KUSTOMIZATION_NAMES, type TreeFile } from './file-tree.js';

export interface BuildOptions {
  /** What the files' names begin with in messages. */
  prefix?: string;
  /** Whether messages go where a Secret must not, such as a status. */
  concealsSecrets?: boolean;
}

/** A URL, `user@host:path`, or a host's name and then a path. */
const REMOTE =
  /^([a-z][\w+.-]*:(\/\/|:)|[\w.-]+@[\w.-]+:|[\w-]+(\.[\w-]+)*\.(com|org|io|net)[/:])|\?(ref|version)=/i;
const YAML_NAME = /\.(ya?ml|json)$/i;
/** What using a file or a base is counted as, beside its size. */
const USE_BYTES = 4096;

const isBelow = (folder: string, path: string, base: string): boolean =>
  posix.relative(posix.join(base, folder), posix.join(base, path)).split('/')[0] !== '..';

/** Finds, reads and decodes the files that kustomizations name, and refuses those that they may not. */
export class OverlayFiles {
  readonly #contents = new Map<string, Buffer>();
  readonly #base: string;

  constructor(
    private readonly tree: FileTree,
    private readonly budget: Budget,
    private readonly options: BuildOptions,
  ) {
    this.#base = posix.join('/', tree.base);
  }

  nameOf(path: string): string {
    return posix.join(this.options.prefix ?? '.', path);
  }

  /** The kustomization of a folder, which is named at `place`. */
  async kustomizationIn(folder: string, place: Place): Promise<TreeFile> {
    const [name, ...others] = KUSTOMIZATION_NAMES.filter((one) => this.tree.find(posix.join(folder, one)));
    if (!name) throw faultAt(place, 'this folder has no kustomization.yaml');
    if (others.length > 0) throw faultAt(place, `this folder has both ${name} and ${others[0]}; remove one`);
    await this.load(folder, [name], place);
    return this.file(folder, name, place);
  }

  /** Reads in one go, as each read of a repository starts a process. What is wrong is left for `find` to say. */
  async load(folder: string, paths: readonly string[], place: Place): Promise<void> {
    const fresh = new Map<string, TreeFile>();
    for (const path of paths) {
      const found = this.#look(folder, path);
      this.budget.spend(USE_BYTES + (found?.type === 'file' ? found.size : 0), place);
      if (found?.type === 'file' && !this.#contents.has(found.path)) fresh.set(found.path, found);
    }
    const contents = await this.tree.read([...fresh.values()]);
    for (const [index, path] of [...fresh.keys()].entries())
      this.#contents.set(path, contents[index] ?? Buffer.alloc(0));
  }

  find(folder: string, path: string, place: Place): Exclude<Found, { type: 'unusable' }> {
    const found = this.#look(folder, path);
    if (found && found.type !== 'unusable') return found;
    // A URL may hold a password, so it is not repeated.
    if (REMOTE.test(path))
      throw faultAt(place, 'remote bases and files are not supported; copy this one into the repository');
    throw faultAt(place, `${quoted(path)} ${found?.why ?? 'does not exist'}`);
  }

  file(folder: string, path: string, place: Place): TreeFile {
    const found = this.find(folder, path, place);
    if (found.type === 'folder') throw faultAt(place, `${quoted(path)} is a folder, and a file is needed`);
    return found;
  }

  /** The file must have been loaded. */
  bytesOf({ path }: TreeFile): Buffer {
    return this.#contents.get(path) as Buffer;
  }

  textOf(file: TreeFile): string {
    try {
      return decodeText(this.bytesOf(file));
    } catch (error) {
      throw error instanceof SyntaxFault ? new OverlayFault([error.in(this.nameOf(file.path))]) : error;
    }
  }

  manifestsIn(file: TreeFile): SourceDocument[] {
    const [name, isSecret] = [this.nameOf(file.path), mentionsSecret(this.textOf(file))];
    try {
      const iniPath = YAML_NAME.test(name) ? undefined : pathOfIniFile(posix.join(this.#base, file.path));
      return this.#whole(decodeFile(this.bytesOf(file), name, { iniPath }), isSecret);
    } catch (error) {
      throw error instanceof SyntaxFault ? new OverlayFault([error.in(name)]) : error;
    }
  }

  /** The documents of a kustomization or a patch. `lineInFile` is for text that is part of another file. */
  valuesIn(
    text: string,
    file: string,
    { isSecret = false, lineInFile = (line: number): number => line } = {},
  ): SourceDocument[] {
    const { documents, diagnostics } = readPlainYaml(text, file);
    const decoded: Decoded = {
      documents: documents.map((one) => ({ ...one, lineOf: (path) => lineInFile(one.lineOf(path)) })),
      diagnostics: diagnostics.map((one) => ({ ...one, line: lineInFile(one.line ?? 1) })),
    };
    return this.#whole(decoded, isSecret || mentionsSecret(text));
  }

  #whole({ documents, diagnostics }: Decoded, isSecret: boolean): SourceDocument[] {
    if (diagnostics.length === 0) return documents;
    const conceals = isSecret && this.options.concealsSecrets;
    throw new OverlayFault(diagnostics.map((one) => (conceals ? { ...one, message: CONCEALED } : one)));
  }

  #look(folder: string, path: string): Found | undefined {
    const unusable = (why: string): Found => ({ type: 'unusable', why });
    if (path === '' || path.startsWith('/') || path.includes('\0')) return unusable('is not a relative path');
    const found = this.tree.find(posix.join(folder, path));
    if (found?.type !== 'file') return found;
    // As in kustomize: a folder lends its files only through a kustomization of its own.
    if (!isBelow(folder, found.path, this.#base))
      return unusable("is a file outside this kustomization's folder; only a base may be there");
    return found.size > LIMITS.fileBytes ? unusable(`cannot be read: ${FILE_TOO_LARGE}`) : found;
  }
}
