import { afterAll, onTestFinished } from 'vitest';

type CleanUp = () => Promise<void> | void;

/** Set while something that a file shares is being made. */
let sharedCleanUps: CleanUp[] | undefined;

/** Runs `cleanUp` when the test ends, or the file if it is called within `sharedByFile`. The last comes first. */
export function atEnd(cleanUp: CleanUp): void {
  if (sharedCleanUps) sharedCleanUps.push(cleanUp);
  else onTestFinished(cleanUp);
}

/** Call it at the top of a file. The first test that asks for the thing makes it, and the others get the same. */
export function sharedByFile<Thing>(make: () => Promise<Thing>): () => Promise<Thing> {
  const cleanUps: CleanUp[] = [];
  let made: Promise<Thing> | undefined;
  afterAll(async () => {
    for (const cleanUp of cleanUps.reverse()) await cleanUp();
  });
  return () => {
    if (made) return made;
    sharedCleanUps = cleanUps;
    return (made = make().finally(() => (sharedCleanUps = undefined)));
  };
}
