// Guesses, by its name and its form, whether a value is a credential.

const SECRET_WORD =
  /PASS(WORD|WD|PHRASE)|SECRET|TOKEN|CREDENTIAL|(^|[_.-])(PWD?|AUTH|SALT|DSN|PEPPER|COOKIE)$|(PASS|KEY)S?($|[_.-])/i;
/** These say where a credential is, or how to treat one. */
const ABOUT_A_SECRET = /^(OLD)?PWD$|[_.-](FILE|PATH|DIR|PORT|ENABLED)$/i;
const LOGIN_IN_URL = /:\/\/[^\s/:@]*:[^\s/]+@/;
const PASSWORD_SETTING =
  /(pass(word|wd)?|pwd|secret|token)=[^\s$]|--[\w-]{0,40}(pass(word)?|secret|token) [^\s$-]/i;

export const isSecretName = (name: string): boolean => SECRET_WORD.test(name) && !ABOUT_A_SECRET.test(name);

export const holdsCredential = (text: string): boolean =>
  LOGIN_IN_URL.test(text) || PASSWORD_SETTING.test(text);
