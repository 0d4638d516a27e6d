import { join } from 'node:path';
import { chromium, type Page } from 'playwright-core';
import { onTestFinished, type TestContext } from 'vitest';
import { needs, output } from '../helpers/cluster.ts';

const FLAGS = ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'];

/** A page in Chromium. `faults` gathers its exceptions, breaches of its policy, and requests to any other origin. */
export async function openPage(context: TestContext, url: string) {
  needs(context, 'chromium', 'chromium');
  const executablePath = await output(['sh', '-c', 'command -v chromium']);
  const browser = await chromium.launch({ executablePath, args: FLAGS });
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1200, height: 720 }, locale: 'en-US' });
  const faults: string[] = [];
  page.on('pageerror', (error) => faults.push(`${error.stack}`));
  page.on('request', (request) => request.url().startsWith(`${url}/`) || faults.push(request.url()));
  await page.exposeFunction('reportFault', (fault) => faults.push(fault));
  await page.addInitScript(
    "addEventListener('securitypolicyviolation', (event) => reportFault(event.violatedDirective))",
  );
  await page.goto(url);
  return { page, faults };
}

/** With SCREENSHOTS set to a directory, leaves a picture there. */
export async function picture(page: Page, name: string): Promise<void> {
  const directory = process.env.SCREENSHOTS;
  if (directory) await page.screenshot({ path: join(directory, `${name}.png`), fullPage: true });
}
