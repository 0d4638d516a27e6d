import * as z from 'zod';

// Zod would try to compile its parsers, which the page's policy forbids. This must run before any schema is made.
z.config({ jitless: true });
