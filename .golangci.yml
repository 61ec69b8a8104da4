version: "2"

run:
  tests: true
  timeout: 10m

linters:
  default: standard
  enable:
    - bidichk
    - copyloopvar
    - durationcheck
    - errorlint
    - gosec
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    gosec:
      excludes:
        - G101 # takes the names of header fields for credentials
        - G104 # errcheck does this
        - G115 # fires on every conversion, bounded or not
        - G204 # running the operator's command is a feature
        - G304 # so is reading the operator's files
    nolintlint:
      allow-unused: true
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - std-error-handling
    rules:
      - path: (_test\.go|internal/testenv/|aitptest/|^bench/)
        linters: [gosec, unparam]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
