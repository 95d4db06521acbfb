// Writes what is derived from the keyword declarations and the kinds: the JSON Schemas and the
// keyword reference. With --check it writes nothing, and fails if a file is out of date.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { catalog } from '../bin/catalog.js';
import { jsonSchemas } from '../src/config/json-schema.js';
import type { Keyword } from '../src/config/language/keyword.js';
import { type Topic, topicsOf, typeName } from '../src/config/topics.js';

const cell = (text: string): string => text.replaceAll('|', '\\|');
const code = (text: string): string => `\`${text}\``;

function keywordRow([name, keyword]: [string, Keyword]): string {
  const notes = [
    keyword.text,
    keyword.example && `Example: ${code(keyword.example)}.`,
    keyword.aliases && `Also spelled ${keyword.aliases.map(code).join(', ')}.`,
    keyword.scopable === false && 'Not scopable.',
  ];
  const fallback = keyword.required ? 'required' : keyword.default && code(keyword.default);
  return `| ${[code(name), typeName(keyword), fallback || '', notes.filter(Boolean).join(' ')].map(cell).join(' | ')} |`;
}

const anchorOf = (title: string): string => title.toLowerCase().replace(/[.#]/g, '');

function topicSection({ name, summary, keywords }: Topic, _: number, all: Topic[]): string {
  const first = all.find((topic) => topic.keywords === keywords)?.name ?? name;
  if (first !== name)
    return `## ${name}\n\n${summary} Its keywords are those of [${first}](#${anchorOf(first)}).`;
  const rows = Object.entries(keywords).map(keywordRow);
  const table =
    rows.length > 0 ? ['', '| Keyword | Type | Default | Meaning |', '|---|---|---|---|', ...rows] : [];
  return [`## ${name}`, '', summary, ...table].join('\n');
}

function keywordReference(): string {
  const topics = topicsOf(catalog);
  return `${[
    '# Keyword reference',
    '<!-- Written by `npm run generate` from the keyword declarations. -->',
    '`kedge explain` prints the same. [Manifests](manifests.md) describes the types, scoping and references.',
    topics.map(({ name }) => `[${name}](#${anchorOf(name)})`).join(' · '),
    ...topics.map(topicSection),
  ].join('\n\n')}\n`;
}

const files = new Map([['docs/keywords.md', keywordReference()]]);
for (const [name, schema] of jsonSchemas(catalog))
  files.set(`crds/json/${name}`, `${JSON.stringify(schema, null, 2)}\n`);

mkdirSync('crds/json', { recursive: true });
for (const [path, text] of files) {
  if (!process.argv.includes('--check')) {
    writeFileSync(path, text);
  } else if (!existsSync(path) || readFileSync(path, 'utf8') !== text) {
    console.error(`${path} is out of date; run npm run generate`);
    process.exitCode = 1;
  }
}
