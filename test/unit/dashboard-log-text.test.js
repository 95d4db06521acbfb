import { expect, test } from 'vitest';
import { LogBuffer } from '../../src/dashboard/page/log-buffer.js';
import { plainText } from '../../src/dashboard/page/terminal-text.js';

const textsOf = (buffer) => buffer.excerpt().lines.map(({ text }) => text);

test.each([
  ['colours', '\x1b[1;38:5:196mred\x1b(B\x1b[m\x0f', 'red'],
  ['erasing and the cursor', '\x1b[?25l\x1b7a\x1b[K\x1b8b\x1b[2 q', 'ab'],
  ['a title', '\x1b]0;my title\x07text', 'text'],
  ['a link', '\x1b]8;;http://a.example\x1b\\here\x1b]8;;\x1b\\', 'here'],
  ['carriage returns', '10%\r20%\r\x1b[K\r\nnext\r', '20%\nnext'],
  ['a return by escape code', 'wait\x1b[2K\x1b[1Gdone', 'done'],
  ['backspaces', '\bspin |\b/\b-', 'spin -'],
  ['a title that never ends', '\x1b]0;lost\nnext', '0;lost\nnext'],
])('output with %s is plain text, whole or a character at a time', (_, printed, plain) => {
  expect(plainText(printed)).toBe(plain);
  const buffer = new LogBuffer();
  for (const character of printed) buffer.add('app#1', character);
  expect(textsOf(buffer).join('\n')).toBe(plain);
});

test('a line that never ends goes on in further rows, and takes bounded memory', () => {
  const buffer = new LogBuffer();
  const print = (pieces) => {
    for (let piece = 0; piece < pieces; piece++) buffer.add('app#1', 'x'.repeat(50_000));
  };
  print(30);
  expect(textsOf(buffer).join('')).toHaveLength(1_500_000);
  print(200);
  expect(textsOf(buffer).join('').length).toBeLessThanOrEqual(4_000_000);
  expect(buffer.excerpt().omitted).toEqual([['app#1', 14]]);
});
