import { expect } from 'vitest';
import { measureContrasts } from '../support/browser.js';
import { loopbackCluster, settlesOn, witnessedApp } from '../support/cluster.js';
import { addContext, startDashboard } from '../support/dashboard.js';
import { NAMES, PATIENCE, row, seen, textsOf, visit, watch } from '../support/dashboard-page.js';
import { daemon, service, simple, until } from '../support/fixtures.js';
import { filesOf, flag, gitSource, Repository, sourceReaches } from '../support/git.js';
import { testNeeding } from '../support/needs.js';
import { listeningDaemon } from '../support/remote.js';

const test = testNeeding('chromium');

/** A service in each sort of state. */
async function mixedDaemon() {
  const box = await daemon();
  await box.apply(
    service('broken', {
      'fs#1': { type: 'flag' },
      'app#1': { type: 'forking', start: "sh -c 'echo no database; exit 3'", check: 'false' },
    }),
    flag('paused'),
    service(
      'web',
      { 'volume#1': { size: '1m' }, 'app#1': simple('sleep 100000') },
      {},
      { labels: { tier: 'front' } },
    ),
  );
  await box.reaches('paused', 'ready');
  await box.ok('paused', 'stop');
  await box.apply(flag('child', { parents: 'paused' }));
  await Promise.all([box.reaches('web', 'ready'), box.reaches('broken', 'StartFailed')]);
  return box;
}

test('the grid, the trees and the events say what runs and why the rest waits', async () => {
  const box = await mixedDaemon();
  const { page } = await watch(box);
  await seen(page, '.node').toMatch(/^n1 up v\d/);
  await seen(page, NAMES).toBe('broken | child | paused | web | vol/web-vol-1');
  await seen(page, `${row('vol/web-vol-1')} td`).toBe('started | up');
  await seen(page, row('child')).toMatch(/Waiting for its parent paused to be up. waiting wait parents$/);

  await page.click(`${row('broken')} a`);
  await seen(page, '#detail .notice').toMatch(/app#1 failed to start/);
  await seen(page, '#detail .tree li').toMatch(
    /^fs#1 down fs.flag.* \| app#1 n\/a app.forking .* exited with code 3$/,
  );
  await seen(page, '#detail .failure pre').toMatch(/no database$/);
  await seen(page, '#detail-events').toContain('start failed');
  await page.click(`${row('paused')} a`);
  await seen(page, '#detail dl').toMatch(/Orders stopped/);

  await page.check('#trouble');
  await seen(page, NAMES).toBe('broken | child');
  await page.uncheck('#trouble');
  await page.fill('#filter', 'TIER=front');
  await seen(page, NAMES).toBe('web');
  await seen(page, '#count').toBe('Showing 1 of 5 services and volumes.');
  await page.fill('#filter', '');

  await box.ok('delete', 'svc', 'paused', '--wait');
  await seen(page, NAMES).not.toContain('paused');
  await seen(page, '#detail .notice').toContain('It was deleted');
  await page.click('#tabs >> text=Events');
  await box.ok('web', 'freeze');
  await page.fill('#filter', 'svc/web local');
  await seen(page, '#events li:first-child').toMatch(/svc\/web .*freeze.*\(local on n1\)/i);
});

test('it is readable in light and dark, by keyboard, and in a narrow window', async () => {
  const { page } = await watch(await mixedDaemon());
  const focused = () => expect.poll(() => page.evaluate(() => document.activeElement.textContent), PATIENCE);
  const press = async (...keys) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  await press('/', 'Tab', 'Space');
  await seen(page, NAMES).toBe('broken | child');
  await press('Space', 'Shift+Tab', 'ArrowDown', 'End', 'ArrowUp');
  await focused().toBe('web');
  await press('Home', 'Enter');
  await seen(page, '#detail-title:focus').toBe('broken');
  await seen(page, '#log').toContain('no database');

  for (const colorScheme of ['light', 'dark']) {
    await page.emulateMedia({ colorScheme });
    const texts = await page.evaluate(measureContrasts);
    expect(texts.length).toBeGreaterThan(50);
    expect(
      texts.filter(({ ratio, isOnDark }) => ratio < 4.5 || isOnDark !== (colorScheme === 'dark')),
    ).toEqual([]);
  }
  const states = await page
    .locator('.state')
    .evaluateAll((all) =>
      all.map((one) => [
        one.textContent,
        getComputedStyle(one).color,
        getComputedStyle(one, '::before').content,
      ]),
    );
  const distinct = (column) => new Set(states.map((state) => state[column])).size;
  expect(states.filter(([word]) => !/[a-z]/.test(word))).toEqual([]);
  expect([distinct(1), distinct(2)]).toEqual([5, 5]);

  await page.setViewportSize({ width: 340, height: 640 });
  const overflow = () => page.evaluate(() => document.documentElement.scrollWidth - innerWidth);
  expect(await page.isVisible('#grid')).toBe(false);
  expect(await overflow()).toBe(0);
  await press('Escape');
  await seen(page, `${NAMES}:focus`).toBe('broken');
  expect(await overflow()).toBe(0);
  await page.click('#tabs >> text=Events');
  await seen(page, '#events').toContain('svc/broken');
  expect(await overflow()).toBe(0);
});

test('a link works once, a reload keeps the session, and a new link opens a refused tab', async () => {
  const { dashboard, page } = await watch(await daemon());
  expect(page.url()).toBe(`${dashboard.origin}/`);
  expect(await page.context().cookies()).toEqual([]);
  await page.reload();
  await seen(page, '#count').toBe('There are no services and volumes.');

  const second = await visit(dashboard.link);
  await seen(second, '#locked').toMatch(/^This link has been used.* press Enter in the terminal/);
  expect(await second.isVisible('#app')).toBe(false);
  await second.goto(await dashboard.newLink());
  await until(async () => (await textsOf(second, '#connection'))[0] === 'live');
});

test('markup and control characters in labels, messages and live logs stay visible text', async () => {
  const box = await daemon();
  const markup = '<img src=x onerror=alert(1)><b>bold</b>';
  const [nasty, shown] = [`${markup}\u202egpj\u0007`, `${markup}‹U+202E›gpj‹U+0007›`];
  const feed = box.write('feed', `${nasty}\n`);
  await box.apply(
    service(
      'talker',
      { 'app#1': simple(`tail -f ${feed}`, { desc: markup }) },
      {},
      { labels: { note: nasty } },
    ),
    service('failing', {
      'app#1': { type: 'forking', start: `sh -c 'cat ${feed}; exit 1'`, check: 'false' },
    }),
    service('lost', { 'app#1': simple(`'${markup}'`) }),
  );
  const { page } = await watch(box);
  const expectNoMarkup = async () => expect(await page.locator('main img, main b').count()).toBe(0);
  await seen(page, `${row('lost')} .why`).toContain(markup);
  await page.click(`${row('failing')} a`);
  await seen(page, '.failure pre').toContain(shown);
  await expectNoMarkup();

  await page.click(`${row('talker')} a`);
  await seen(page, '#detail .chip').toBe(`note=${shown}`);
  await seen(page, '#detail .tree').toContain(markup);
  await seen(page, '#log').toContain(`app#1 ${shown}`);
  await expectNoMarkup();

  const append = (bytes) => box.write('feed', bytes, { flag: 'a' });
  const euro = Buffer.from('€');
  append(Buffer.concat([Buffer.from('\x1b[31mcosts\x1b[0m 5'), euro.subarray(0, 1)]));
  await seen(page, '#log div').toMatch(/app#1 costs 5($| \|)/);
  append(Buffer.concat([euro.subarray(1), Buffer.from('\n')]));
  await seen(page, '#log div').toMatch(/app#1 costs 5€($| \|)/);
  append(Array.from({ length: 5000 }, (_, index) => `line ${index}\n`).join(''));
  await seen(page, '#log div:last-child').toBe('app#1 line 4999');
  await page.selectOption('#log-source', 'app#1');
  expect(await page.locator('#log div').count()).toBe(1000);
  await expect(page.evaluate(() => Object.assign(document.body, { innerHTML: '<b>' }))).rejects.toThrow(
    /TrustedHTML/,
  );
  await until(() => page.faults.length > 0);
  expect(page.faults.splice(0)).toEqual([expect.stringContaining('TrustedHTML')]);
});

testNeeding('chromium', 'git')(
  'sources show what is applied, what was attempted and what is wrong',
  async () => {
    const box = await daemon();
    const repository = new Repository(box);
    const good = (await repository.commit(filesOf(flag('web')))).slice(0, 12);
    box.write('folder/db.json', flag('db'));
    const folder = { kind: 'FolderSource', metadata: { name: 'local' }, spec: { path: box.path('folder') } };
    await box.apply(gitSource('prod', repository.path), { apiVersion: 'kedge/v1', ...folder });
    const { appliedRevision } = await sourceReaches(box, 'local', 'ready', 'FolderSource');
    const { page } = await watch(box);
    await page.click('#tabs >> text=Sources');
    await seen(page, '[data-source=local]').toContain(`Applied ${appliedRevision.slice(0, 12)}`);
    await seen(page, '[data-source=prod]').toContain(`Applied ${good} Attempted ${good} Last success`);

    const bad = (await repository.commit(filesOf(flag('web', { orchestrat: 'ha' })))).slice(0, 12);
    await box.ok('sync', 'prod');
    await seen(page, '[data-source=prod]').toContain(`Applied ${good} Attempted ${bad} (not applied)`);
    await seen(page, '[data-source=prod] .output').toMatch(/web\.yaml:\d+.*orchestrat/);
    await page.check('#trouble');
    await seen(page, '.source h2').toBe('prod');
  },
);

test('a guest sees one namespace through a context, and is told so', async () => {
  const listening = await listeningDaemon();
  const { box } = listening;
  const app = simple("sh -c 'echo open for business; exec sleep 100000'");
  await box.applyReady(flag('private'), service('shop', { 'app#1': app }, {}, { namespace: 'demo' }));
  await addContext(listening, 'visitor', ['guest:demo']);
  const { page } = await watch(box, '--context', 'visitor');
  await seen(page, '#viewer').toContain('as user/visitor');
  await seen(page, '#notices').toContain('You see only the namespaces of your grants: guest:demo.');
  await seen(page, '#grid tr').toBe('Object Status n1 | demo/svc/shop started up');
  expect(await page.locator('.node').count()).toBe(0);
  await page.click(NAMES);
  await seen(page, '#log').toContain('open for business');
  await page.click('#tabs >> text=Sources');
  await seen(page, '#count').toBe('Only the role root sees sources.');
  await page.click('#tabs >> text=Events');
  await seen(page, '#events').toContain('demo/svc/shop');
  expect(await page.content()).not.toContain('private');
});

test('the loss of the daemon or of the dashboard is told and looks stale, and the page recovers', async () => {
  const box = await daemon();
  await box.applyReady(flag('old'), service('web', { 'app#1': witnessedApp(box) }));
  const { dashboard, page } = await watch(box);
  const look = () => page.locator('#services').evaluate((grid) => getComputedStyle(grid).filter);
  await page.click(`${row('web')} a`);
  await seen(page, '#log').toContain('running on n1');

  await box.killDaemon();
  await seen(page, '#loss').toMatch(/^No news from the daemon: no daemon answers .* stale since \d/);
  await seen(page, '#connection, #log-state').toBe('stale | interrupted');
  expect([await look(), await page.title()]).toEqual(['grayscale(1)', '(stale) Kedge on n1']);
  await seen(page, NAMES).toBe('old | web');
  await box.start();
  await seen(page, '#connection, #log-state').toBe('live | following');
  await seen(page, '#log').toContain('running on n1');
  expect((await page.innerText('#log')).match(/running on n1/g)).toHaveLength(1);
  expect([await look(), await page.innerText('#loss')]).toEqual(['none', '']);

  // A frozen process closes no connection, so only its silence tells.
  dashboard.child.kill('SIGSTOP');
  await box.ok('delete', 'svc', 'old', '--wait');
  await box.applyReady(flag('new'));
  await seen(page, '#loss').toContain('No connection to the dashboard');
  expect(await look()).toBe('grayscale(1)');
  dashboard.child.kill('SIGCONT');
  await seen(page, `#connection, ${NAMES}`).toBe('live | new | web');

  dashboard.child.kill('SIGINT');
  await dashboard.ended;
  await startDashboard(box, '--port', new URL(dashboard.origin).port);
  await seen(page, '#locked').toMatch(/^The dashboard has been started again .* For a new link/);
});

testNeeding('chromium', 'etcd')(
  'a cluster shows its links, each node’s logs, a lost node and a lost quorum',
  async () => {
    const [n1, n2, n3] = await loopbackCluster(3);
    await n1.apply(service('web', { 'app#1': witnessedApp(n1) }, { nodes: 'n3 n2', orchestrate: 'ha' }));
    await settlesOn(n1, 'web', 'n3');
    const { page } = await watch(n1);
    await seen(page, '.node .badge').toBe('up | up | up');
    await seen(page, '.links li').toBe('Serves this view | hb#0 from n1 up | hb#0 from n1 up');
    await seen(page, '#grid-head').toBe('Object Status n1 n2 n3');
    await seen(page, `${row('web')} td`).toBe('started |  | down | up');
    await page.click(NAMES);
    await seen(page, 'summary').toMatch(/n2 down Not chosen: second by nodes order/);
    await seen(page, '#log').toContain('running on n3');

    await n3.close();
    await seen(page, '[data-node=n3]').toMatch(/evicted .* hb#0 from n1 down/);
    await seen(page, `${row('web')} td`).toBe('started |  | up | lost');
    await seen(page, '#log-state').toBe('interrupted');
    await page.selectOption('#log-node', 'n2');
    await seen(page, '#log').toContain('running on n2');
    expect(await page.innerText('#log')).not.toContain('running on n3');
    await seen(page, '#connection').toBe('live');

    await n2.close();
    await seen(page, '[data-node=n2] .badge').toBe('not heard');
    await seen(page, '#notices').toContain('n1 does not hear from enough voters');
    await seen(page, '#connection').toBe('stale');
    await seen(page, '#loss').toMatch(/store|etcd/);
  },
);

test('among 1,000 services, a change is sent alone and touches only its row', async () => {
  const box = await daemon();
  const { page } = await watch(box);
  await page.addInitScript(() => {
    const { parse } = JSON;
    window.batches = [];
    JSON.parse = (text) => {
      const message = parse(text);
      if (message.changes?.objects) window.batches.push(message.changes.objects.map(([path]) => path));
      return message;
    };
  });
  await page.reload();
  await seen(page, '#connection').toBe('live');
  await box.apply(...Array.from({ length: 1000 }, (_, index) => flag(`s${index}`)));
  await expect
    .poll(() => page.locator('#grid-rows .badge.good').count(), { timeout: 360_000, interval: 1000 })
    .toBe(1000);
  const batches = await page.evaluate(() => window.batches.splice(0));
  expect(batches.length).toBeLessThan(batches.flat().length / 2);

  await page.evaluate(() => {
    window.touched = [];
    const rowOf = (node) =>
      (node instanceof Element ? node : node.parentElement)?.closest('tr')?.dataset.path;
    new MutationObserver((records) =>
      window.touched.push(...records.map(({ target }) => rowOf(target))),
    ).observe(document.querySelector('#services'), {
      subtree: true,
      childList: true,
      attributes: true,
      characterData: true,
    });
  });
  await box.ok('s500', 'freeze');
  await seen(page, `${row('s500')} td:last-child`).toBe('up frozen');
  const [touched, sent] = await page.evaluate(() => [window.touched, window.batches.flat()]);
  expect([...new Set(sent)]).toEqual(['s500']);
  expect([...new Set(touched)]).toEqual(['s500']);
  expect(touched.length).toBeLessThan(30);

  await page.fill('#filter', 's99');
  await seen(page, '#count').toBe('Showing 11 of 1,000 services and volumes.');
});

test('the filter looks in the columns of the nodes, and outlasts a reload', async () => {
  const { page } = await watch(await mixedDaemon());
  await page.fill('#filter', 'down');
  await seen(page, NAMES).toBe('paused');
  await page.fill('#filter', 'n1');
  await page.check('#trouble');
  await seen(page, NAMES).toBe('broken | child');
  await page.reload();
  await seen(page, NAMES).toBe('broken | child');
  expect([await page.inputValue('#filter'), await page.isChecked('#trouble')]).toEqual(['n1', true]);
});

test('a failure’s output opens at its last line, without escape codes', async () => {
  const box = await daemon();
  const lines = Array.from({ length: 30 }, (_, index) => `step ${index} ${'.'.repeat(70)}\n`).join('');
  const output = box.write('output', `${lines}10%\r\x1b[K\x1b[1;31mno database\x1b(B\x1b[m\n`);
  const app = { type: 'forking', start: `sh -c 'cat ${output}; exit 1'`, check: 'false' };
  await box.apply(service('failing', { 'app#1': app }));
  await box.reaches('failing', 'StartFailed');
  const { page } = await watch(box);
  await page.click(NAMES);
  await seen(page, '.failure pre').toContain('no database');
  const view = await page.locator('.failure pre').evaluate((pre) => {
    const text = new Range();
    text.selectNodeContents(pre);
    const [inner, outer] = [text.getBoundingClientRect(), pre.getBoundingClientRect()];
    return { overflows: inner.top < outer.top, showsEnd: inner.bottom <= outer.bottom };
  });
  expect(view).toEqual({ overflows: true, showsEnd: true });
  await seen(page, '.failure pre').toMatch(/\. no database$/);
  await seen(page, '#log').toContain('no database');
  expect(await page.innerText('main')).not.toMatch(/U\+00|\[K|31m/);
});

test('a long name leaves room for the text beside it', async () => {
  const box = await daemon();
  const app = simple("sh -c 'echo open for business; exec sleep 100000'");
  await box.applyReady(service('w'.repeat(60), { [`app#${'long'.repeat(15)}`]: app }));
  const { page } = await watch(box);
  await page.click(NAMES);
  await seen(page, '#log').toContain('open for business');
  for (const width of [1400, 1100, 340]) {
    await page.setViewportSize({ width, height: 900 });
    const widths = await page
      .locator('.tree li > div, #log div > :last-child, #detail-events p')
      .evaluateAll((all) => all.map((one) => one.offsetWidth));
    expect(Math.min(...widths)).toBeGreaterThan(120);
    expect(await page.locator('#detail').evaluate((one) => one.scrollWidth - one.clientWidth)).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(width);
  }
});

test('times are in UTC, as in the action log, wherever the browser is', async () => {
  const box = await daemon();
  await box.applyReady(flag('web'));
  const page = await visit((await startDashboard(box)).link, { timezoneId: 'Asia/Kolkata' });
  await page.click(NAMES);
  const time = page.locator('#detail-events time').first();
  const [shown, stamp] = await time.evaluate((one) => [one.textContent, one.dateTime]);
  expect(shown).toMatch(new RegExp(`${stamp.slice(11, 16)}(:\\d\\d)? UTC$`));
});

test('a deleted service is called deleted, and hands the focus on', async () => {
  const box = await daemon();
  await box.applyReady(...['a', 'b', 'c', 'd'].map((name) => flag(name)));
  const { page } = await watch(box);
  const remove = (name) => box.ok('delete', 'svc', name, '--wait');
  await page.focus(`${row('b')} a`);
  await remove('b');
  await seen(page, `${NAMES}:focus`).toBe('c');

  await page.keyboard.press('Enter');
  await seen(page, '#log-state').toBe('following');
  await page.focus('#log');
  await remove('c');
  await seen(page, '#detail-title:focus, #detail-state').toBe('c | deleted');
  await page.reload();
  await seen(page, '#detail .notice').toMatch(/^It was deleted at .* UTC\.$/);
  await box.applyReady(flag('c'));
  await seen(page, '#detail-state').toBe('started');
  await page.evaluate(() => location.assign('#services/never'));
  await seen(page, '#detail .notice').toContain('There is no such object');

  await page.keyboard.press('Escape');
  await seen(page, '#detail').toBe('');
  await page.focus(`${row('d')} a`);
  await remove('d');
  await seen(page, `${NAMES}:focus`).toBe('c');
  await Promise.all(['a', 'c'].map(remove));
  await page.waitForSelector('#filter:focus');
});
