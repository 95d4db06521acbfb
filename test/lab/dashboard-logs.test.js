import { expect } from 'vitest';
import { runCommand } from '../support/dashboard.js';
import { NAMES, PATIENCE, seen, textsOf, watch } from '../support/dashboard-page.js';
import { daemon, service, simple } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

const test = testNeeding('chromium');
const LAST = '#log div:last-child';
const numbered = (count, word = 'line') =>
  Array.from({ length: count }, (_, index) => `${word} ${index}\n`).join('');

async function openLog(box, resources) {
  await box.applyReady(service('web', resources));
  const { page } = await watch(box);
  await page.click(NAMES);
  await seen(page, '#log-state').toBe('following');
  return page;
}

/** The open log of an app that prints whatever it is given. */
async function fedLog() {
  const box = await daemon();
  const page = await openLog(box, { 'app#1': simple(`tail -f ${box.write('feed', 'first\n')}`) });
  await seen(page, LAST).toBe('app#1 first');
  return { page, print: (text) => box.write('feed', text, { flag: 'a' }) };
}

test('a line that is redrawn shows its latest form', async () => {
  const { page, print } = await fedLog();
  print(numbered(2000, 'copied').replaceAll('\n', '\r'));
  await seen(page, LAST).toBe('app#1 copied 1999');
  print('\x1b[Kdone\r\nnext |\b/');
  await seen(page, '#log').toMatch(/app#1 first app#1 done app#1 next \/$/);
});

test('escape codes are dropped, also when they come in pieces', async () => {
  const { page, print } = await fedLog();
  print('\x1b[1mone\x1b(B\x1b[m\x1b[K two\x1b[3');
  await seen(page, LAST).toBe('app#1 one two');
  print('1m three\n');
  await seen(page, LAST).toBe('app#1 one two three');
});

test('a busy log stands still while it is scrolled up, and End or the button resumes it', async () => {
  const count = 'i=0; while sleep 0.02; do seq $i $((i+39)); i=$((i+40)); done';
  const box = await daemon();
  const page = await openLog(box, { 'app#1': simple(`sh ${box.write('count.sh', count)}`) });
  const last = async () => Number((await textsOf(page, LAST))[0].split(' ')[1]);
  const gap = () =>
    page.locator('#log').evaluate((log) => log.scrollHeight - log.scrollTop - log.clientHeight);
  const received = async () => Number((await box.ok('logs', 'web', '--tail', '1')).match(/^\d+$/m)[0]);
  await expect.poll(last, PATIENCE).toBeGreaterThan(1000);

  for (const resume of [() => page.keyboard.press('End'), () => page.click('#log-resume')]) {
    await page.press('#log', 'PageUp');
    await seen(page, '#log-state').toBe('paused');
    const held = await last();
    await expect.poll(received, PATIENCE).toBeGreaterThan(held + 1000);
    expect(await last()).toBe(held);
    await resume();
    await expect.poll(last, PATIENCE).toBeGreaterThan(held + 2000);
    expect(await gap()).toBeLessThan(2);
    await seen(page, '#log-state').toBe('following');
  }
});

test('no log crowds another out, what is left out is said, and one can be chosen', async () => {
  const box = await daemon();
  const rids = [1, 2, 3, 4, 5, 6].map((number) => `app#${number}`);
  const apps = rids.map((rid) => [rid, simple(`tail -n 200 -f ${box.write(rid, numbered(200))}`)]);
  const page = await openLog(box, Object.fromEntries(apps));
  for (const rid of rids) await seen(page, '#log').toContain(`${rid} line 199`);
  await seen(page, '#log-note').toMatch(/^Each log starts with its last 200 lines\. .*kedge .*logs/);

  box.write('app#2', numbered(3000, 'more'), { flag: 'a' });
  await seen(page, LAST).toBe('app#2 more 2999');
  await seen(page, '#log').toContain('app#1 line 0');
  await seen(page, '#log-note').toContain('Left out since then: 3,000 lines of app#2.');

  await page.selectOption('#log-source', 'app#2');
  await seen(page, '#log div:first-child').toBe('app#2 more 2000');
  await seen(page, '#log-note').toContain('2,200 lines of app#2');
  await page.selectOption('#log-source', 'actions');
  expect(new Set(await textsOf(page, '#log div > :first-child'))).toEqual(new Set(['actions']));
  await page.selectOption('#log-source', 'app#5');
  const [command] = await textsOf(page, '#log-note code');
  expect(await runCommand(box, command)).toBe(numbered(200));
});

test('a long line is folded, and opens in full', async () => {
  const { page, print } = await fedLog();
  print(`${'word '.repeat(2000)}the end\nafter\n`);
  await seen(page, LAST).toBe('app#1 after');
  expect(await page.innerText('#log')).not.toContain('the end');
  await page.click('#log >> text=Show all 10,007 characters');
  await seen(page, '#log').toContain(`${'word '.repeat(2000)}the end`);
  await seen(page, '#log-state').toBe('paused');
  await page.keyboard.press('End');
  await seen(page, '#log-state').toBe('following');
});
