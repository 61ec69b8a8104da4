package biscuit

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/wire/datalog"
	"github.com/parley-agents/parley/keys"
)

type sample struct {
	Filename string
	Token    []struct {
		Code        string
		ExternalKey string `json:"external_key"`
	}
	Validations map[string]validation
}

type validation struct {
	Authorizer    string   `json:"authorizer_code"`
	RevocationIDs []string `json:"revocation_ids"`
	Result        struct{ Ok, Err json.RawMessage }
}

// Why a sample is refused, by its number.
var (
	brokenSamples = map[string]string{
		"002": "block 0 is not signed", "003": "64 bytes", "004": "block 1 was not appended",
		"005": "block 0 is not signed", "006": "block 1 was not appended",
		"036": "secp256r1, is not supported", "037": "secp256r1, is not supported",
	}
	unreadSamples = map[string]string{
		"018": `"unbound" is unbound`,
		"024": "a trusting scope is not supported", "026": "a trusting scope is not supported",
		"025": "check all or reject if is not supported", "029": "check all or reject if is not supported",
		"028": "bitwise or is not supported", "030": "null is not supported", "033": "null is not supported",
		"032": "a closure is not supported", "038": "a closure is not supported",
		"034": "the operator get is not supported", "035": "an extern call is not supported",
	}
)

func hexKey(text string) keys.PublicKey {
	return must(keys.FromCrypto(ed25519.PublicKey(must(hex.DecodeString(strings.TrimPrefix(text, "ed25519/"))))))
}

func TestSamples(t *testing.T) {
	var file struct {
		Root      string `json:"root_public_key"`
		Testcases []sample
	}
	require.NoError(t, json.Unmarshal(testenv.Vector(t, "biscuit/samples.json"), &file))
	require.Len(t, testenv.Vectors(t, "biscuit/*.bc"), len(file.Testcases))
	for _, s := range file.Testcases {
		t.Run(s.Filename, func(t *testing.T) {
			number := s.Filename[len("test"):][:3]
			token, err := verified(testenv.Vector(t, "biscuit/"+s.Filename), hexKey(file.Root))
			if want, ok := brokenSamples[number]; ok {
				require.ErrorContains(t, err, want)
				return
			}
			require.NoError(t, err)
			s.checkSignatures(t, token)
			programs, err := token.Programs(anyText)
			if want, ok := unreadSamples[number]; ok {
				require.ErrorContains(t, err, want)
				return
			}
			require.NoError(t, err)
			for i, p := range programs {
				assert.Equal(t, must(datalog.Parse(s.Token[i].Code)).Statements(), p.Statements())
			}
			for name, v := range s.Validations {
				t.Run(name, func(t *testing.T) { v.replay(t, programs) })
			}
		})
	}
}

func (s sample) checkSignatures(t *testing.T, token *Token) {
	require.Len(t, token.Blocks, len(s.Token))
	var ids []string
	for i, block := range token.Blocks {
		ids = append(ids, hex.EncodeToString(block.Signature))
		if key := s.Token[i].ExternalKey; key == "" {
			assert.Nil(t, block.External)
		} else {
			_, ok := block.SignedBy([]keys.PublicKey{hexKey(key)})
			assert.True(t, ok, "block %d", i)
		}
	}
	require.NotEmpty(t, s.Validations)
	for _, v := range s.Validations {
		assert.Equal(t, v.RevocationIDs, ids)
	}
}

var failedBlock = regexp.MustCompile(`"block_id":\s*(\d+)`)

// replay runs the authorizer's checks as a last block, which sees what they would.
func (v validation) replay(t *testing.T, programs []datalog.Program) {
	source, ok := strings.CutSuffix(v.Authorizer, "allow if true;\n")
	require.True(t, ok)
	authorizer := must(datalog.Parse(source))
	err := datalog.Run(append(programs, datalog.Program{Rules: authorizer.Rules, Checks: authorizer.Checks}), authorizer.Facts)
	switch block := failedBlock.FindSubmatch(v.Result.Err); {
	case v.Result.Ok != nil:
		assert.NoError(t, err)
	case strings.Contains(string(v.Result.Err), "Overflow"):
		assert.ErrorContains(t, err, "overflow")
	case block != nil:
		assert.Regexp(t, fmt.Sprintf("^block %s: .* does not pass$", block[1]), err)
	default:
		assert.Regexp(t, fmt.Sprintf("^block %d: .* does not pass$", len(programs)), err)
	}
}
