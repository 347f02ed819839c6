version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - exhaustive
    - gocognit
    - gocritic
    - intrange
    - nilerr
    - nolintlint
    - revive
    - rowserrcheck
    - thelper
    - unconvert
    - unparam
    - usestdlibvars
    - usetesting
    - wastedassign
    - depguard
  settings:
    depguard:
      rules:
        shared:
          files: ["**/shared/**", "**/internal/admission/**", "**/internal/owner/**", "**/internal/spelling/**", "!$test"]
          deny:
            - {pkg: github.com/allotproxy/allot/filter, desc: shared compiles into both sides}
            - {pkg: github.com/allotproxy/allot/controlplane, desc: shared compiles into both sides}
            - {pkg: net/http, desc: shared does no I/O}
            - {pkg: os, desc: shared does no I/O}
        filter:
          files: ["**/filter/**"]
          deny:
            - {pkg: github.com/allotproxy/allot/controlplane, desc: the two sides meet only in shared and proto}
            - {pkg: github.com/allotproxy/allot/e2e, desc: nothing imports e2e}
        controlplane:
          # One test runs the filter, to compare `allot explain` with it.
          files: ["**/controlplane/**", "!**/explain/filter_test.go"]
          deny:
            - {pkg: github.com/allotproxy/allot/filter, desc: the two sides meet only in shared and proto}
            - {pkg: github.com/allotproxy/allot/e2e, desc: nothing imports e2e}
    exhaustive:
      default-signifies-exhaustive: true
      ignore-constants: "_UNSPECIFIED$"
    gocognit:
      min-complexity: 30
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets: [std-error-handling]
    rules:
      # The host calls these, through go:wasmexport, which the linter does not know.
      - {path: filter/internal/bridge/, linters: [unused], text: "func (on[A-Z]\\w+|allocate|abiVersion) "}
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/allotproxy/allot]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
run:
  allow-parallel-runners: true
