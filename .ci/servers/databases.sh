# Installs the PostgreSQL and MariaDB servers that tests/database starts. `.ci/run` sources this file.
# The tests run their own instance of each server, on loopback and in a temporary folder.

install_databases() {
  local packages=() as_root=()
  compgen -G '/usr/lib/postgresql/*/bin/initdb' > /dev/null || command -v initdb > /dev/null ||
    packages+=(postgresql)
  # The "core" packages have the server and its set-up tools, without the system service.
  { [ -x /usr/sbin/mariadbd ] && command -v my_print_defaults > /dev/null; } ||
    packages+=(mariadb-server-core mariadb-client-core)
  [ "${#packages[@]}" -gt 0 ] || return 0
  [ "$(id -u)" -eq 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${packages[@]}" > /dev/null
}

install_databases
