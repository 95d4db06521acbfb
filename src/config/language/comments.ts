// The comments of an INI file are kept as annotations, so that rewriting the file loses none.

const PREFIX = 'comment.kedge/';
export const END_COMMENT = `${PREFIX}end`;

export function commentKey(section: string, key?: string): string {
  return PREFIX + (key === undefined ? `[${section}]` : `${section}.${key}`);
}

export function isCommentKey(annotation: string): boolean {
  return annotation.startsWith(PREFIX);
}
