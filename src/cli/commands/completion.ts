// The shells' ends of completion. Each only passes the words on, so it never goes out of date.

/** The first word of the command line that asks for candidates. No object can have this name. */
export const COMPLETE = '__complete';
/** In place of candidates: the shell knows file names better. */
export const FILES = ':files';

const bash = (names: string): string => `_kedge() {
  local -a words found
  local line=\${COMP_LINE:0:COMP_POINT}
  read -ra words <<<"$line"
  [[ $line == *[[:space:]] ]] && words+=('')
  mapfile -t found < <("\${words[0]}" ${COMPLETE} "\${words[@]:1}" 2>/dev/null)
  if [[ \${found[0]} == ${FILES} ]]; then
    compopt -o default
    return
  fi
  # bash breaks a word at = @ and :, and replaces only its last part.
  local kept=\${words[-1]%"$2"}
  COMPREPLY=("\${found[@]#"$kept"}")
}
complete -F _kedge ${names}`;

const zsh = (names: string): string => `#compdef ${names}
_kedge() {
  local -a found
  found=(\${(f)"$(\${words[1]} ${COMPLETE} "\${(@Q)words[2,CURRENT]}" 2>/dev/null)"})
  if [[ $found[1] == ${FILES} ]]; then _files; else compadd -a found; fi
}
if [[ $funcstack[1] == _kedge ]]; then _kedge; else compdef _kedge ${names}; fi`;

const fish = (names: string): string => `function __kedge_complete
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    set -l found (command $words[1] ${COMPLETE} $words[2..] "$current" 2>/dev/null)
    if test "$found[1]" = ${FILES}
        __fish_complete_path "$current"
    else
        string join \\n -- $found
    end
end
for name in ${names}
    complete -c $name -f -a '(__kedge_complete)'
end`;

export const SCRIPTS = { bash, zsh, fish };
