/** Runs asynchronous jobs one at a time, in order. */
export class Serial {
  #last: Promise<unknown> = Promise.resolve();

  run<Result>(job: () => Promise<Result>): Promise<Result> {
    const result = this.#last.then(job);
    this.#last = result.catch(() => undefined);
    return result;
  }

  /** Resolves once the jobs given so far have ended. */
  async drained(): Promise<void> {
    await this.#last;
  }
}
