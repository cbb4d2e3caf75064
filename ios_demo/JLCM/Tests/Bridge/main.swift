// Runs the library as a child of pytest, which lends it a stand-in for Core ML.
// Each line on the standard streams is one JSON message. tests/apps/bridge.py is the other end.
import Foundation

@testable import JLCM

struct Command: Decodable {
    let `do`: String
    let folder, text, system: String?
    let opening, thinking: Bool?
    let maxTokens, stopAfter, now: Int?
    let ids: [Int]?
    let messages: [ChatMessage]?
    let variables: [String: JSON]?
}

struct Packed: Decodable {
    let type: Tensor.Element
    let shape: [Int]
    let bytes: Data
}

func receive<Value: Decodable>(_ type: Value.Type) throws -> Value {
    guard let line = readLine() else { exit(0) }
    let decoder = JSONDecoder()
    decoder.keyDecodingStrategy = .convertFromSnakeCase
    return try decoder.decode(type, from: Data(line.utf8))
}

func send(_ message: JSON) {
    FileHandle.standardOutput.write(Data("\(message.text)\n".utf8))
}

func call<Value: Decodable>(_ name: String, _ arguments: JSON...) throws -> Value {
    send(["call": .string(name), "arguments": .array(arguments)])
    return try receive(Value.self)
}

func list(_ numbers: [Int]) -> JSON {
    .array(numbers.map(JSON.integer))
}

struct Lent: Predictor {
    let number: Int

    func makeState() throws -> AnyObject {
        try Locked<Int>(call("make_state", .integer(number)))
    }

    func predict(_ inputs: [String: Tensor], state: AnyObject?) throws -> [String: Tensor] {
        let given = inputs.mapValues { tensor -> JSON in
            let bytes = JSON.string(Data(tensor.bytes).base64EncodedString())
            return ["type": "\(tensor.type)", "shape": list(tensor.shape), "bytes": bytes]
        }
        let held = (state as? Locked<Int>).map { JSON.integer($0.value) } ?? .null
        let found: [String: Packed] = try call(
            "predict", .integer(number), .object(Array(given)), held)
        return try found.mapValues { packed in
            let tensor = try Tensor(packed.type, shape: packed.shape)
            tensor.bytes.copyBytes(from: packed.bytes)
            return tensor
        }
    }
}

final class Watched: Engine {
    let summary = ""
    private let engine: any Engine

    init(_ bundle: ModelBundle) throws {
        switch bundle.runtime {
        case .onnx(let runtime):
            engine = try OnnxEngine(bundle: bundle, runtime: runtime)
        case .coreML(let runtime):
            engine = try CoreMLEngine(runtime, unit: "") { function in
                let package = try JSON.string(bundle.url(of: function.package).path)
                let name = function.function.map(JSON.string) ?? .null
                return try Lent(number: call("open_function", package, name))
            }
        }
    }

    func run(_ tokens: [Int], at position: Int) throws -> [Float] {
        let logits = try engine.run(tokens, at: position)
        let _: JSON = try call("saw", .array(logits.map { .number(Double($0)) }))
        return logits
    }
}

final class Commands {
    private var model: LanguageModel?
    private var chat: Chat?
    private var coder: NativeCoder?

    func run(_ given: Command) throws -> JSON {
        switch given.do {
        case "open": return try open(URL(fileURLWithPath: given.folder!))
        case "new_chat": chat = Chat(model!)
        case "send": return try answer(given, in: chat!)
        case "self_check":
            return try .string(model!.manifest.selfCheck!.verdict(on: model!).summary)
        case "open_text": coder = try NativeCoder(folder: URL(fileURLWithPath: given.folder!))
        case "encode": return try list(coder!.encode(given.text!, opening: given.opening!))
        case "decode": return try .string(coder!.decode(given.ids!))
        default:
            let variables = given.variables ?? [:]
            return try .string(
                coder!.render(given.messages!, variables: variables, now: given.now!))
        }
        return .null
    }

    private func open(_ folder: URL) throws -> JSON {
        let bundle = try ModelBundle(folder: folder)
        let manifest = bundle.manifest
        model = try LanguageModel(manifest, NativeCoder(folder: folder), [{ try Watched(bundle) }])
        chat = Chat(model!)
        let own = manifest.sampling
        let sampling = [own.temperature, Double(own.topK), own.topP, Double(own.repetitionPenalty)]
        return [
            "can_think": .bool(manifest.canThink), "sampling": .array(sampling.map(JSON.number)),
        ]
    }

    private func answer(_ given: Command, in chat: Chat) throws -> JSON {
        chat.options = ChatOptions(
            system: given.system, thinking: given.thinking, variables: given.variables ?? [:],
            sampling: Sampling(), maxTokens: given.maxTokens)
        var tokens = -1
        try chat.answer(
            given.text!, shouldStop: { tokens == given.stopAfter }, show: { _ in tokens += 1 })
        let turns = chat.messages.map(\.json)
        return ["messages": .array(turns), "notice": .string(chat.reply?.ending?.notice ?? "")]
    }
}

let commands = Commands()
while true {
    do {
        try send(["result": commands.run(receive(Command.self))])
    } catch let refusal as ChatError {
        send(["refusal": .string(refusal.localizedDescription)])
    }
}
