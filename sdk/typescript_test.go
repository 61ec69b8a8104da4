package sdk_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// project makes an empty one, whose npm has only a copy of the cache that scripts/setup filled.
func project(t *testing.T) shell {
	testenv.Program(t, "npm")
	cache := t.TempDir()
	require.NoError(t, os.CopyFS(cache, os.DirFS(testenv.Tool(t, "typescript", "cache"))))
	s := newShell(t, "npm_config_cache="+cache, "npm_config_offline=true", "npm_config_audit=false", "npm_config_update_notifier=false")
	s.write("package.json", `{"type": "module"}`)
	return s
}

func TestTypeScriptFromGit(t *testing.T) {
	t.Parallel()
	s := project(t)
	s.install("npm install 'git+", clone(t))
	alice := sidecar.New(t, "alice").Start()
	s.write("name.cjs", `new (require("parley-client").Client)().fetch("http://parley/v1/id")
		.then((response) => response.json()).then(({ name }) => console.log(name))`)
	assert.Equal(t, "alice\n", s.with("PARLEY_SOCKET="+alice.Status.Socket).run("node", "--no-warnings", "name.cjs"))
}

func TestTypeScript(t *testing.T) {
	t.Parallel()
	s := project(t)
	s.install("npm pack", clone(t))

	// Node looks upwards for packages, so the tests find the official SDKs and then the installed client.
	s.dir = filepath.Join(s.dir, "test")
	require.NoError(t, os.CopyFS(s.dir, os.DirFS(filepath.Join(testenv.Root(), "sdk", "typescript", "test"))))
	require.NoError(t, os.Symlink(testenv.Tool(t, "node", "node_modules"), filepath.Join(s.dir, "node_modules")))
	program, printed := examples(t, "typescript")
	s.write("manual.ts", program)
	s.run(testenv.Tool(t, "node", "node_modules", ".bin", "tsc"))
	s = s.pair("node", "agent.js")

	s.write("all.js", `
		import { readdirSync } from "node:fs";
		for (const name of readdirSync(".")) if (name.endsWith(".test.js")) await import("./" + name);`)
	assert.Regexp(t, `# pass [1-9]`, s.run("node", "--expose-gc", "--test-reporter=tap", "all.js"))
	assert.Equal(t, printed, s.run("node", "manual.js"))
}

func TestTheRootPackageStandsForTheClient(t *testing.T) {
	var root, client struct {
		Name, Version, Type   string
		Engines, Dependencies map[string]string
	}
	require.NoError(t, json.Unmarshal([]byte(read(t, "package.json")), &root))
	require.NoError(t, json.Unmarshal([]byte(read(t, "sdk/typescript/package.json")), &client))
	assert.Equal(t, client, root)
}

func TestLockFilesNameNoRegistry(t *testing.T) {
	for _, dir := range []string{"sdk/typescript", "scripts/eslint", "interop/node"} {
		assert.NotContains(t, read(t, dir+"/package-lock.json"), `"resolved"`, dir)
	}
}
