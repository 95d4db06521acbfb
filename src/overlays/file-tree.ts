// Where an overlay's files come from. Every path is relative to the folder that is being built.

export interface TreeFile {
  type: 'file';
  /** With no link in it. */
  path: string;
  /** Differs whenever the content does. */
  version: string;
  size: number;
}

export type Found =
  | TreeFile
  | { type: 'folder'; path: string }
  /** `why` follows the path in a sentence. */
  | { type: 'unusable'; why: string };

export interface FileTree {
  /** Where the folder that is being built lies. An INI file takes its kind from its folder. */
  base: string;
  /** What a path leads to, following links, if anything. */
  find(path: string): Found | undefined;
  read(files: readonly TreeFile[]): Promise<Buffer[]>;
}

export const KUSTOMIZATION_NAMES = ['kustomization.yaml', 'kustomization.yml', 'Kustomization'];
