import Foundation

// The parts of `jlcm.json` that the library reads. Each property is the camel case of its key.

/// Read first, because another format or version may lack everything else.
struct Header: Decodable {
    let format: String
    let version: Int
}

/// Read next, because only a language model has the rest.
struct Purpose: Decodable {
    let kind: String
    let target: String
}

public struct Manifest: Decodable, Sendable {
    public let name: String
    let checksum: String
    public let decoder: Limits
    let chat: ChatFormat?
    public let plan: Plan
    let selfCheck: SelfCheck?
    let requires: Requirements
    let files: [String: ListedFile]

    /// The checkpoint's own settings if it has any, or else the usual ones.
    public var sampling: Sampling {
        guard let own = chat?.sampling, !own.isEmpty else { return .usual }
        return Sampling(
            temperature: own["temperature"] ?? 0, topK: Int(exactly: own["top_k"] ?? 0) ?? 0,
            topP: own["top_p"] ?? 1, repetitionPenalty: Float(own["repetition_penalty"] ?? 1))
    }

    /// Whether the template seems to read `ChatOptions.thinking`.
    public var canThink: Bool {
        thinkingSwitches.contains { name in
            let pattern = #"\{[{%][^}]*(?<![\w.'"])\#(name)\b"#
            return chat?.template?.range(of: pattern, options: .regularExpression) != nil
        }
    }
}

public struct Limits: Decodable, Sendable {
    public let context: Int
    let prefillChunk: Int
    let vocabSize: Int
    let stopIds: [Int]
    /// Up to this many tokens, the state can go back to any position. Beyond, only to 0.
    let rewindsUntil: Int?
}

struct ChatFormat: Decodable, Sendable {
    let template: String?
    let sampling: [String: Double]?
}

/// The memory that the exporter expects the process to need once its context is full.
public struct Plan: Decodable, Sendable {
    /// Mapped weights included.
    public let peakBytes: Int
    /// The part that counts towards iOS's limit for an app.
    public let privateBytes: Int
    /// Whether no measurement stands behind these figures.
    public let estimate: Bool
}

/// What the desktop made of some texts and conversations, and its greedy answer to a prompt.
struct SelfCheck: Decodable, Sendable {
    struct Text: Decodable, Sendable {
        let text: String
        let ids: [Int]
    }

    struct Conversation: Decodable, Sendable {
        let messages: [ChatMessage]
        let variables: [String: JSON]
        let text: String
        let ids: [Int]
    }

    let prompt: String
    let promptIds: [Int]
    let expectedIds: [Int]
    /// For each step, the tokens that rounding could put first.
    let acceptedIds: [[Int]]
    let expectedText: String
    /// Nil in the first format, whose `expectedText` also leaves out special tokens.
    let texts: [Text]?
    let conversations: [Conversation]?
}

struct Requirements: Decodable, Sendable {
    let ios: String?
}

struct ListedFile: Decodable, Sendable {
    let bytes: Int
}

/// The section whose shape depends on the target.
struct RuntimeSection<Content: Decodable>: Decodable {
    let runtime: Content
}

struct TensorType: Decodable, Sendable {
    let type: Tensor.Element
    let shape: [Int]
}

struct OnnxRuntime: Decodable, Sendable {
    let model: String
    /// The oldest version that runs the model.
    let onnxruntime: String
    let usesKernel: Bool
    let inputIds: String
    let attentionMask: String
    let logitsToKeep: String
    let logits: String
    private let state: [OnnxState]?
    private let cache: OnnxCache?

    var buffers: [OnnxState] { state ?? cache?.buffers ?? [] }
}

/// It starts as zeros. Give its input and its output one buffer, to update it in place.
struct OnnxState: Decodable, Sendable {
    let input: String
    let output: String
    let type: Tensor.Element
    let shape: [Int]
}

/// The first format's state: keys and values, all alike. In each name, `%d` stands for the layer.
private struct OnnxCache: Decodable, Sendable {
    let layers: UInt16
    let shape: [Int]
    let type: Tensor.Element
    let pastKey: String
    let pastValue: String
    let presentKey: String
    let presentValue: String

    var buffers: [OnnxState] {
        (0..<layers).flatMap { layer in
            [[pastKey, presentKey], [pastValue, presentValue]].map { patterns in
                let names = patterns.map { $0.replacingOccurrences(of: "%d", with: "\(layer)") }
                return OnnxState(input: names[0], output: names[1], type: type, shape: shape)
            }
        }
    }
}

struct CoreMLRuntime: Decodable, Sendable {
    let prefill: CoreMLPass
    let decode: CoreMLPass
}

/// The functions that take a fixed number of tokens through the model.
struct CoreMLPass: Decodable, Sendable {
    let tokens: Int
    let embed: CoreMLFunction
    let blocks: [CoreMLFunction]
    let head: CoreMLFunction

    var functions: [CoreMLFunction] { [embed] + blocks + [head] }
}

struct CoreMLFunction: Decodable, Sendable {
    let package: String
    let function: String?
    let inputs: [String: TensorType]
    let states: [String: TensorType]
}
