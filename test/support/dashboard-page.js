import { afterAll, expect, onTestFinished } from 'vitest';
import { launchBrowser } from './browser.js';
import { startDashboard } from './dashboard.js';

/** This only ends a wait that would never end. */
export const PATIENCE = { timeout: 120_000, interval: 150 };

let browser;
afterAll(async () => (await browser)?.close());

/** Whatever the test is about, its page must raise no error and ask no other origin. */
export async function visit(link, options) {
  browser ??= launchBrowser();
  const page = await (await browser).newPage({ viewport: { width: 1400, height: 900 }, ...options });
  page.setDefaultTimeout(PATIENCE.timeout);
  const faults = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on(
    'console',
    (message) => /Content Security|Trusted/i.test(message.text()) && faults.push(message.text()),
  );
  page.on(
    'request',
    (sent) => new URL(sent.url()).origin !== new URL(link).origin && faults.push(sent.url()),
  );
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.goto(link);
  return Object.assign(page, { faults });
}

/** The visible text of each match. */
export const textsOf = (page, selector) =>
  page
    .locator(selector)
    .filter({ visible: true })
    .allInnerTexts()
    .then((texts) => texts.map((text) => text.replace(/\s+/g, ' ').trim()));
export const seen = (page, selector) =>
  expect.poll(async () => (await textsOf(page, selector)).join(' | '), PATIENCE);
export const row = (path) => `tr[data-path="${path}"]`;
export const NAMES = '#grid-rows a';

export async function watch(box, ...args) {
  const dashboard = await startDashboard(box, ...args);
  const page = await visit(dashboard.link);
  await seen(page, '#connection').toBe('live');
  return { dashboard, page };
}
