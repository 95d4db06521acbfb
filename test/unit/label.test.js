import { expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { bind } from '../../controllers/instance/model/declared.js';
import { labelOf } from '../../controllers/instance/model/label.js';

const MNT = '{volume#1.mnt}';

test.each([
  ['app.simple', { desc: 'a database', start: `db ${MNT}`, environment: `DATA=${MNT}` }, 'a database'],
  ['app.simple', { start: 'db', blocking_pre_start: `cd ${MNT}\nls` }, 'db'],
  ['app.simple', { start: `cd ${MNT}\nexec db` }, `cd ${MNT} exec db`],
  ['container.docker', { image: 'nginx', environment: `DATA=${MNT}` }, 'nginx'],
  ['fs.bind', { dev: `${MNT}/a`, mnt: '/srv/a' }, `${MNT}/a@/srv/a`],
  ['sync.rsync', { src: `${MNT}/`, dst: '/srv/copy', target: 'nodes' }, expect.stringContaining(MNT)],
])('a late reference leaves %s with its own label: %j', (driver, texts, label) => {
  const late = Object.keys(texts).filter((name) => texts[name].includes(MNT));
  expect(labelOf(bind({ rid: 'x#1', driver, texts, late }, catalog))).toEqual(label);
});
