# scripts/dist sets the variables.
name: parley
arch: ${ARCH}
version: ${VERSION}
section: net
maintainer: The parley project
description: |
  Identity sidecar for AI agents
  parley holds an agent's key, shakes hands with other agents, signs what goes
  out and checks what comes in.
license: Apache-2.0
recommends: [ca-certificates]
contents:
  - {src: "${BINARY}", dst: /usr/bin/parley, expand: true, file_info: {mode: 0755}}
  - {src: "${SHARE}/parley.1.gz", dst: /usr/share/man/man1/parley.1.gz, expand: true, file_info: {mode: 0644}}
  - {src: "${SHARE}/bash", dst: /usr/share/bash-completion/completions/parley, expand: true, file_info: {mode: 0644}}
  - {src: "${SHARE}/fish", dst: /usr/share/fish/vendor_completions.d/parley.fish, expand: true, file_info: {mode: 0644}}
  - {src: "${SHARE}/zsh", dst: /usr/share/zsh/vendor-completions/_parley, expand: true, file_info: {mode: 0644}, packager: deb}
  - {src: "${SHARE}/zsh", dst: /usr/share/zsh/site-functions/_parley, expand: true, file_info: {mode: 0644}, packager: rpm}
  - {src: deploy/package/parley.service, dst: /usr/lib/systemd/system/parley.service, file_info: {mode: 0644}}
  - {src: deploy/package/parley.yaml, dst: /etc/parley/parley.yaml, type: config|noreplace, file_info: {mode: 0644}}
  - {src: LICENSE, dst: /usr/share/doc/parley/copyright, file_info: {mode: 0644}}
scripts:
  postinstall: deploy/package/postinstall
  preremove: deploy/package/preremove
