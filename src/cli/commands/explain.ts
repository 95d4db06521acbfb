import { findKind } from '../../../crds/index.js';
import { type Catalog, KeywordSet } from '../../config/catalog.js';
import type { Keyword } from '../../config/language/keyword.js';
import { isUnsupportedKeyword } from '../../config/language/unsupported.js';
import { defaultText, type Topic, topicsOf, typeName } from '../../config/topics.js';
import { invalid } from '../../errors.js';
import { didYouMean } from '../../util/suggest.js';
import { indent, quoted } from '../../util/text.js';
import type { Cli } from '../context.js';
import { formatTable } from '../output/table.js';
import { print, terminalWidth } from '../output/terminal.js';

function wrap(text: string, widest = 76): string {
  const width = Math.max(20, Math.min(widest, terminalWidth() - 80 + widest));
  return text.replace(new RegExp(`(.{1,${width}})(?: +|$)`, 'g'), '$1\n').trimEnd();
}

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

export async function explain(cli: Cli, subject: string | undefined): Promise<void> {
  const catalog = await cli.loadCatalog();
  print(subject === undefined ? listTopics(topicsOf(catalog)) : explainSubject(subject, catalog));
}
