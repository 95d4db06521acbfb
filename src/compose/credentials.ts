// Guesses, by its name and its form, whether a value is a credential.

const SECRET_WORD =
  /PASS(WORD|WD|PHRASE)|SECRET|TOKEN|CREDENTIAL|(^|[_.-])(PWD?|AUTH|SALT|DSN|PEPPER|COOKIE)$|(PASS|KEY)S?($|[_.-])/i;
/** These say where a credential is, or how to treat one. */
const ABOUT_A_SECRET = /^(OLD)?PWD$|[_.-](FILE|PATH|DIR|PORT|ENABLED)$/i;
const WORD =
  '(?:pass(?:word|wd|phrase)?|pwd|\\bpw|secret|token|(?:api|access|secret|master|private|encryption)[_-]?key)';
/** In each, the first group is the credential. One that starts with `$` is left to a shell. */
const PLACES = [
  /:\/\/[^\s/:@]{0,200}:([^\s/]{1,500})@/,
  /https?:\/\/([^\s/:@]{1,500})@/,
  // A login with no scheme, as Go's drivers take it.
  /\w:([^\s/@][^\s@]{0,200})@(?:\w{0,10}\(|\/|[\w.-]{1,200}:\d+\b)/,
  `${WORD}["'\\]]{0,2} {0,40}(?:=>?|:(?=[ "'])) {0,40}["']?([^\\s"'$][^\\s"']*)`,
  `(?:^|[\\s"'])--?[\\w.-]{0,40}${WORD} +["']?([^\\s"'$-][^\\s"']*)`,
  /^[ \t]{0,40}(?:requirepass|masterauth|password) +["']?([^\s"'$=:]+)/,
  /(?:identified by|password) '([^']+)/,
  `${WORD}>([^\\s<]{1,500})</`,
  /\b(?:mysql|mariadb)[\w-]{0,20} (?:[^\n;|&]{0,300} )?(?<!-)-p["']?(?!\d+\b)([^\s"'$][^\s"']*)/,
  /\b(?:redis|valkey)-cli (?:[^\n;|&]{0,300} )?-a +["']?([^\s"'$][^\s"']*)/,
  /\bcurl (?:[^\n;|&]{0,300} )?(?:-u|--user) *["']?[^\s:]{0,200}:([^\s"'$][^\s"']*)/,
  /authorization["']?[:=] ?["']?(?:bearer|basic) ([^\s"'$]+)/,
  /(?:basic|digest)auth\.users=(\S+)/,
  /(\$(?:apr1|2[aby]|argon2id?)\$\S+)/,
  /PRIVATE KEY-----\s+(\S+)/,
].map((pattern) => new RegExp(pattern, 'gim'));
/** Stands in for a value, and has nothing that would end a credential. */
const MARK = '\uE000';

export const isSecretName = (name: string): boolean => SECRET_WORD.test(name) && !ABOUT_A_SECRET.test(name);

export const credentialsIn = (text: string): string[] =>
  PLACES.flatMap((pattern) => [...text.matchAll(pattern)].map(([, credential = '']) => credential));

export const holdsCredential = (text: string): boolean => credentialsIn(text).length > 0;

/** Whether `value` stands where `text` has a credential, whatever the value itself looks like. */
export const isCredentialIn = (text: string, value: string): boolean =>
  value !== '' &&
  (credentialsIn(text).some((credential) => credential.includes(value)) ||
    credentialsIn(text.replaceAll(value, MARK)).some((credential) => credential.includes(MARK)));
