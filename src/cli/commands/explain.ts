import { findKind } from '../../../crds/index.js';
import type { Kind } from '../../../crds/kind.js';
import { runnableKind } from '../../../crds/volume.js';
import { type Catalog, driverIdOf, KeywordSet } from '../../config/catalog.js';
import type { Keyword } from '../../config/language/keyword.js';
import { isUnsupportedKeyword } from '../../config/language/unsupported.js';
import { defaultText, type Topic, topicsOf, typeName } from '../../config/topics.js';
import { invalid } from '../../errors.js';
import { didYouMean } from '../../util/suggest.js';
import { indent, quoted } from '../../util/text.js';
import { type Cli, UsageError } from '../context.js';
import { kindsFor } from '../kinds.js';
import { formatTable } from '../output/table.js';
import { print, tell } from '../output/terminal.js';
import { wrap } from '../output/wrap.js';

function listTopics(topics: readonly Topic[]): string {
  const rows = topics.map(({ name, summary }) => [name, summary.replace(/(?<=\.) .*/, '')]);
  return `${formatTable(rows)}\n\nFor more, run \`kedge explain app.simple\` or \`kedge explain app.simple.start\`.`;
}

function explainTopic({ name, summary, keywords, isDriver }: Topic): string {
  const entries = Object.entries(keywords).map(([keyword, declaration]) => {
    const facts = [
      typeName(declaration),
      declaration.default ? `default ${declaration.default}` : defaultText(declaration),
    ];
    return `${keyword} (${facts.filter(Boolean).join(', ')})\n${indent(wrap(declaration.text), '    ')}`;
  });
  const more = isDriver ? ['For the keywords that every resource has, run `kedge explain resource`.'] : [];
  return [
    `${name}\n\n${wrap(summary, 80)}`,
    ...(entries.length > 0 ? [entries.join('\n')] : []),
    ...more,
  ].join('\n\n');
}

function explainKeyword(title: string, keyword: Keyword): string {
  const rows = [
    ['Type:', typeName(keyword)],
    ['Required:', keyword.required ? 'yes' : 'no'],
    ['Default:', keyword.default],
    [
      'Scopable:',
      keyword.scopable === false ? 'no' : (keyword.scopable ?? 'yes').replace('nodes', 'only @nodes'),
    ],
    ['Also spelled:', keyword.aliases?.join(', ')],
    ['Example:', keyword.example],
  ].filter((row): row is string[] => Boolean(row[1]));
  return `${title}\n\n${wrap(keyword.text, 80)}\n\n${formatTable(rows)}`;
}

function explainSubject(subject: string, catalog: Catalog): string {
  const topics = topicsOf(catalog);
  const [head = ''] = subject.split('.');
  const spelled =
    head === 'DEFAULT' || findKind(head)?.name === 'Service' ? subject.replace(head, 'service') : subject;
  const topic = topics.find(({ name }) => spelled === name || spelled.startsWith(`${name}.`));
  if (!topic) {
    const inGroup = topics.filter(({ name }) => name.startsWith(`${subject}.`));
    if (inGroup.length > 0) return listTopics(inGroup);
    const hint = didYouMean(
      subject.split('.').slice(0, 2).join('.'),
      topics.map(({ name }) => name),
    );
    throw invalid(`there is no driver ${quoted(subject)}${hint || '; `kedge explain` lists them'}`);
  }
  const word = spelled.slice(topic.name.length + 1);
  if (word === '') return explainTopic(topic);
  const inherited = topic.name === 'service' ? catalog.defaults : new KeywordSet(topic.keywords);
  const keywords = topic.isDriver ? catalog.keywordsOf(topic.name) : inherited;
  const found = keywords.find(word);
  if (found) return explainKeyword(`${topic.name}.${found.name}`, found.keyword);
  if (isUnsupportedKeyword(word)) throw invalid(`the keyword ${word} is not supported`);
  throw invalid(`${topic.name} has no keyword ${quoted(word)}${didYouMean(word, keywords.spellings())}`);
}

const ENVELOPE = ['apiVersion', 'kind', 'metadata', 'spec', 'orders', 'status'];

/** A resource's keywords depend on its driver: `app#1.start` is the default driver's, `app.simple.start` another's. */
function explainResource([rid = '', ...rest]: string[], catalog: Catalog): string {
  const [group = ''] = rid.split('#');
  const drivers = catalog.drivers.filter(({ id }) => id.startsWith(`${group}.`));
  if (drivers.length === 0)
    return explainSubject([group === 'stonith' ? 'stonith#N' : group, ...rest].join('.'), catalog);
  if (rest.length === 0 || drivers.some(({ id }) => id === `${group}.${rest[0]}`))
    return explainSubject([group, ...rest].join('.'), catalog);
  const driver = driverIdOf(`${group}#1`, undefined);
  if (driver === group)
    throw invalid(
      `the keywords of ${rid} depend on its type; write ${group}.TYPE.${rest.join('.')}, with a type from \`kedge explain ${group}\``,
    );
  return explainSubject([driver, ...rest].join('.'), catalog);
}

/** A kind's full name has dots of its own, as in `notes.example.org.spec`, so the longest name wins. */
async function kindAndPath(cli: Cli, words: readonly string[]): Promise<{ kind?: Kind; path: string[] }> {
  const kinds = await kindsFor(cli, words.slice(0, 1));
  for (let length = words.length; length > 0; length -= 1) {
    const kind = kinds.find(words.slice(0, length).join('.'));
    if (kind) return { kind, path: words.slice(length) };
  }
  return { path: words.slice(1) };
}

export async function explain(
  cli: Cli,
  subject: string | undefined,
  { recursive = false } = {},
): Promise<void> {
  const catalog = await cli.loadCatalog();
  const topics = topicsOf(catalog);
  const [head = '', ...rest] = subject?.split('.') ?? [];
  // Words such as `node` and `volume` name a kind too, and mean the keywords unless a field follows.
  const isTopic =
    findKind(head)?.name === 'Service' || topics.some(({ name }) => name.split('.')[0] === head);
  const meansKeywords =
    ['', 'DEFAULT'].includes(head) || (isTopic && !recursive && !ENVELOPE.includes(rest[0] ?? ''));
  const { kind, path } = meansKeywords
    ? { kind: undefined, path: rest }
    : await kindAndPath(cli, [head, ...rest]);
  if (!kind) {
    const text = subject === undefined ? listTopics(topics) : explainSubject(subject, catalog);
    if (recursive)
      throw new UsageError(
        '--recursive is for the fields of a kind, as in `kedge explain svc.status --recursive`',
      );
    print(text);
    if (path.length === 0 && findKind(head) && process.stderr.isTTY)
      tell(`\nFor its fields, run \`kedge explain ${head} --recursive\`.`);
  } else if (runnableKind(kind.name) && path.length > 2 && path.slice(0, 2).join('.') === 'spec.resources') {
    print(explainResource(path.slice(2), catalog));
  } else {
    print((await import('./kubectl/explain-fields.js')).explainFields(kind, path, catalog, recursive));
  }
}
