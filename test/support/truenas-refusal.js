/** What the simulated middleware refuses. REST and JSON-RPC each put it in their own form. */
export class Refusal extends Error {
  constructor(message, { field, errname = field ? 'EINVAL' : 'EFAULT' } = {}) {
    super(message);
    this.field = field;
    this.errname = errname;
    this.errno = { ENOENT: 2, EFAULT: 14, EBUSY: 16, EINVAL: 22, ENOTAUTHENTICATED: 207 }[errname];
  }
}

export function validate(isValid, field, message) {
  if (!isValid) throw new Refusal(message, { field });
}

export function insist(isMet, message, errname) {
  if (!isMet) throw new Refusal(message, { errname });
}

/** The middleware converts no types, and knows every field. */
export function allowOnly(schema, body, types) {
  for (const [key, value] of Object.entries(body)) {
    validate(key in types, `${schema}.${key}`, 'No such field');
    validate(typeof value === types[key], `${schema}.${key}`, `Not a ${types[key]}`);
  }
}
