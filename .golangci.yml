version: "2"
linters:
  default: standard
  enable:
    - depguard
    - errorlint
    - misspell
    - unconvert
  settings:
    depguard:
      # Imports go only down the list of folders in docs/architecture.md. Tests may reach anywhere.
      rules:
        host:
          list-mode: lax
          files: ["**/internal/host/**", "**/cmd/seinit/**", "**/qemu/**", "!$test"]
          deny:
            - {pkg: github.com/seinit/seinit/internal/testkit/, desc: only tests use it}
            - {pkg: github.com/seinit/seinit/internal/pid1/, desc: the host links nothing of PID 1}
            - {pkg: github.com/seinit/seinit/internal/toolbox, desc: a table that both need belongs in format}
            - {pkg: github.com/seinit/seinit/internal/daemon/, desc: a table that both need belongs in format}
        instrument:
          list-mode: lax
          files: ["**/internal/instrument/**", "!$test"]
          allow:
            - github.com/seinit/seinit/internal/instrument/
            - github.com/seinit/seinit/internal/toolbox
            - github.com/seinit/seinit/internal/linux/
            - github.com/seinit/seinit/internal/format/
          deny:
            - {pkg: github.com/seinit/seinit/internal/, desc: it is not below this folder}
            - {pkg: github.com/seinit/seinit/qemu, desc: it is host code}
            - {pkg: github.com/seinit/seinit/rootfs, desc: it is host code}
        toolbox:
          list-mode: lax
          files: ["**/internal/toolbox/**", "!$test"]
          allow:
            - github.com/seinit/seinit/internal/toolbox
            - github.com/seinit/seinit/internal/daemon/
            - github.com/seinit/seinit/internal/linux/
            - github.com/seinit/seinit/internal/format/
          deny:
            - {pkg: github.com/seinit/seinit/internal/, desc: it is not below this folder}
            - {pkg: github.com/seinit/seinit/qemu, desc: it is host code}
            - {pkg: github.com/seinit/seinit/rootfs, desc: it is host code}
        daemon:
          list-mode: lax
          files: ["**/internal/daemon/**", "!$test"]
          allow:
            - github.com/seinit/seinit/internal/daemon/
            - github.com/seinit/seinit/internal/linux/
            - github.com/seinit/seinit/internal/format/
          deny:
            - {pkg: github.com/seinit/seinit/internal/, desc: it is not below this folder}
            - {pkg: github.com/seinit/seinit/qemu, desc: it is host code}
            - {pkg: github.com/seinit/seinit/rootfs, desc: it is host code}
        pid1:
          list-mode: lax
          files: ["**/internal/pid1/**", "!$test"]
          allow:
            - github.com/seinit/seinit/internal/pid1/
            - github.com/seinit/seinit/internal/ueventd
            - github.com/seinit/seinit/internal/linux/
            - github.com/seinit/seinit/internal/format/
          deny:
            - {pkg: github.com/seinit/seinit/internal/, desc: it is not below this folder}
            - {pkg: github.com/seinit/seinit/qemu, desc: it is host code}
            - {pkg: github.com/seinit/seinit/rootfs, desc: it is host code}
        ueventd:
          list-mode: lax
          files: ["**/internal/ueventd/**", "!$test"]
          allow:
            - github.com/seinit/seinit/internal/ueventd
            - github.com/seinit/seinit/internal/linux/
            - github.com/seinit/seinit/internal/format/
          deny:
            - {pkg: github.com/seinit/seinit/internal/, desc: it is not below this folder}
            - {pkg: github.com/seinit/seinit/qemu, desc: it is host code}
            - {pkg: github.com/seinit/seinit/rootfs, desc: it is host code}
        linux:
          list-mode: lax
          files: ["**/internal/linux/**", "**/pkg/**", "!$test"]
          allow:
            - github.com/seinit/seinit/internal/linux/
            - github.com/seinit/seinit/internal/format/
          deny:
            - {pkg: github.com/seinit/seinit/internal/, desc: it is not below this folder}
            - {pkg: github.com/seinit/seinit/qemu, desc: it is host code}
            - {pkg: github.com/seinit/seinit/rootfs, desc: it is host code}
        format:
          list-mode: lax
          files: ["**/internal/format/**", "!$test"]
          allow:
            - github.com/seinit/seinit/internal/format/
          deny:
            - {pkg: github.com/seinit/seinit/internal/, desc: it is not below this folder}
            - {pkg: github.com/seinit/seinit/qemu, desc: it is host code}
            - {pkg: github.com/seinit/seinit/rootfs, desc: it is host code}
        guest-programs:
          list-mode: lax
          files: ["**/cmd/**", "!**/cmd/seinit/**", "!$test"]
          deny:
            - {pkg: github.com/seinit/seinit/internal/host/, desc: it is host code}
            - {pkg: github.com/seinit/seinit/internal/testkit/, desc: only tests use it}
            - {pkg: github.com/seinit/seinit/qemu, desc: it is host code}
            - {pkg: github.com/seinit/seinit/rootfs, desc: it is host code}
        init:
          list-mode: lax
          files: ["**/cmd/init/**", "**/cmd/ueventd/**", "!$test"]
          allow:
            - github.com/seinit/seinit/internal/pid1/
            - github.com/seinit/seinit/internal/ueventd
          deny:
            - {pkg: github.com/seinit/seinit/internal/, desc: it is not below this folder}
        what-pid1-pays-for:
          # A library that PID 1 imports is initialised at every exec.
          list-mode: strict
          files: ["**/internal/pid1/**", "**/internal/ueventd/**", "**/internal/linux/**", "!$test"]
          allow:
            - $gostd
            - golang.org/x/sys/unix
            - github.com/seinit/seinit/
          deny:
            - {pkg: net, desc: it is large and slows every exec}
            - {pkg: os/exec, desc: PID 1 reaps its own children}
  exclusions:
    presets:
      - std-error-handling
    rules:
      # Kernel structures have other field widths on 32-bit ARM.
      - linters: [unconvert]
        source: '\b(st|stat|sb|fs|ts|tv|info|lim)\w*\.'
formatters:
  enable:
    - gofmt
