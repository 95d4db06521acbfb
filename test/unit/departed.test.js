import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { DataLedger } from '../../controllers/instance/state/data-ledger.js';
import { DepartedObjects } from '../../controllers/instance/state/departed.js';
import { RunHistory } from '../../controllers/instance/state/run-history.js';
import { parsePath } from '../../src/config/language/object-path.js';
import { LogDirectory } from '../../src/host/logs/log-directory.js';
import { resolvePaths } from '../../src/host/system/paths.js';
import { scratchFolder } from '../support/scratch.js';
import { until } from '../support/until.js';

function node() {
  const paths = resolvePaths({ KEDGE_ROOT: scratchFolder() });
  mkdirSync(paths.ledgers, { recursive: true });
  const logs = new LogDirectory(paths.logs);
  return {
    paths,
    /** As a new daemon would, and keeping the remains of one object. */
    open() {
      const departed = new DepartedObjects({ paths, logs }, 1);
      onTestFinished(() => departed.close());
      return departed;
    },
    async run(text, provisioned = {}) {
      const path = parsePath(text);
      for (const source of ['actions', 'app#1']) logs.of(path, source).append('a line\n');
      writeFileSync(`${logs.of(path, 'app#1').path}.1`, 'older\n');
      const ledger = new DataLedger(paths, path);
      await ledger.noteRun('task#1', { at: 1 });
      await new RunHistory({ paths, logs }, path).begin({ id: 'a', rid: 'task#1', startedAt: 1 }, []);
      for (const [rid, record] of Object.entries(provisioned))
        await ledger.amendProvision({ rid, driver: record.driver }, record);
      return path;
    },
    untilMarked: (...marks) => until(() => readdirSync(`${paths.logs}/departed`).join() === marks.join()),
  };
}

const logsOf = (...names) =>
  names.flatMap((name) => [`${name}.log`, `${name}@app#1.log`, `${name}@app#1.log.1`]).sort();

test('only the latest to leave keep their logs; data on record, and names that look alike, are spared', async () => {
  const { paths, open, run, untilMarked } = node();
  const departed = open();
  await run('web.log');
  await run('web2');
  departed.noteDeparture(await run('web'));
  departed.noteDeparture(await run('demo/svc/db', { 'fs#1': { driver: 'fs.directory', isComplete: true } }));
  departed.noteDeparture(await run('last'));
  await untilMarked('root+svc+last');
  expect(readdirSync(paths.logs).sort()).toEqual(['departed', 'svc']);
  expect(readdirSync(`${paths.logs}/svc`).sort()).toEqual(logsOf('last', 'web.log', 'web2'));
  expect(readdirSync(paths.taskRuns).sort()).toEqual(
    ['last', 'web.log', 'web2'].map((name) => `root+svc+${name}`),
  );
  expect(readdirSync(paths.ledgers).sort()).toEqual(
    ['demo+svc+db', 'root+svc+last', 'root+svc+web.log', 'root+svc+web2'].map((name) => `${name}.json`),
  );
});

test('a later daemon goes on counting, and an object that has come back is not counted', async () => {
  const { paths, open, run, untilMarked } = node();
  const [back, gone, last] = [await run('back'), await run('gone'), await run('last')];
  const first = open();
  for (const path of [back, gone]) first.noteDeparture(path);
  first.close();
  const second = open();
  second.noteArrival(back);
  second.noteDeparture(last);
  await untilMarked('root+svc+last');
  expect(readdirSync(`${paths.logs}/svc`).sort()).toEqual(logsOf('back', 'last'));
});
