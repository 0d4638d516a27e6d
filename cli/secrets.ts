import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';
import { UsageError } from './errors.ts';

const MAX_BYTES = 16 * 1024;

/** Asks each question on a terminal, which does not show the answers. */
async function askUnseen(questions: string[]): Promise<string[]> {
  const nowhere = new Writable({ write: (_chunk, _encoding, done) => done() });
  const terminal = createInterface({ input: process.stdin, output: nowhere, terminal: true });
  const lines = terminal[Symbol.asyncIterator]();
  const answers = [];
  try {
    for (const question of questions) {
      process.stderr.write(`${question}: `);
      const line = await lines.next();
      process.stderr.write('\n');
      if (line.done) throw new Error('Interrupted.');
      answers.push(line.value);
    }
  } finally {
    terminal.close();
  }
  return answers;
}

async function readPiped(): Promise<string> {
  let bytes = Buffer.alloc(0);
  for await (const piece of process.stdin) {
    if (Buffer.isBuffer(piece)) bytes = Buffer.concat([bytes, piece]);
    if (bytes.length > MAX_BYTES) throw new UsageError('Standard input is too long. Give one line.');
  }
  return bytes.toString();
}

/** One line of standard input, less the white space around it. A terminal asks each question, and the answers must agree. */
export async function readSecret(...questions: string[]): Promise<string> {
  const [answer = '', ...again] = process.stdin.isTTY ? await askUnseen(questions) : [await readPiped()];
  if (again.some((other) => other !== answer)) throw new UsageError('The two differ. Nothing was changed.');
  const secret = answer.trim();
  if (secret === '' || /[\r\n\0\ufffd]/.test(secret)) throw new UsageError('Give one line of UTF-8 on standard input.');
  return secret;
}
