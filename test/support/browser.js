import { chromium } from 'playwright-core';
import { findTool } from '../../src/host/system/tools.js';

export function launchBrowser() {
  return chromium.launch({ executablePath: findTool('chromium'), args: ['--disable-gpu', '--disable-quic'] });
}

/** Runs in a page. Gives each visible text with the contrast ratio of WCAG 2 against what is behind it. */
export function measureContrasts() {
  const channels = (colour) => colour.match(/[\d.]+/g).map(Number);
  const luminance = (colour) => {
    const [red, green, blue] = channels(colour)
      .map((value) => value / 255)
      .map((value) => (value <= 0.04045 ? value / 12.92 : ((value + 0.055) / 1.055) ** 2.4));
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
  };
  const behind = (element) => {
    const { backgroundColor } = getComputedStyle(element);
    return channels(backgroundColor)[3] === 0 ? behind(element.parentElement) : backgroundColor;
  };
  const hasText = ({ childNodes }) =>
    [...childNodes].some((node) => node instanceof Text && node.data.trim());
  return [...document.body.querySelectorAll('*')]
    .filter((element) => element.checkVisibility() && hasText(element))
    .map((element) => {
      const [front, back] = [getComputedStyle(element).color, behind(element)].map(luminance);
      const ratio = (Math.max(front, back) + 0.05) / (Math.min(front, back) + 0.05);
      return { text: element.textContent, ratio, isOnDark: back < front };
    });
}
