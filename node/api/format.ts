/** The newest format version that this build reads. */
export const FORMAT = 2;
/** The version of the layouts that have never changed, and of a new data directory. Every release reads it. */
export const BASE_FORMAT = 1;
