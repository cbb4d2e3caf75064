import CJLCM

/// An ONNX bundle on the CPU, with jlcm's kernel reading the packed weights from the mapped file.
final class OnnxEngine: Engine {
    let summary: String
    private let runtime: OnnxRuntime
    private let session: OnnxSession
    private let logits: Tensor

    init(bundle: ModelBundle, runtime: OnnxRuntime) throws {
        let isa = String(cString: jlcm_ops_isa())
        let operators = runtime.usesKernel ? "jlcm kernel (\(isa))" : "stock operators"
        summary = "ONNX Runtime \(OnnxSession.version), \(operators)"
        self.runtime = runtime
        session = try OnnxSession(model: bundle.url(of: runtime.model), threads: Device.fastCores())
        logits = try Tensor(.float32, shape: [1, 1, bundle.manifest.decoder.vocabSize])
        try session.bind(logits, output: runtime.logits)
        try feed(runtime.logitsToKeep, [1], shape: [])
        for state in runtime.buffers {
            let buffer = try Tensor(state.type, shape: state.shape)
            try session.bind(buffer, input: state.input, output: state.output)
        }
    }

    func run(_ tokens: [Int], at position: Int) throws -> [Float] {
        let ones = [Int](repeating: 1, count: position + tokens.count)
        try feed(runtime.inputIds, tokens, shape: [1, tokens.count])
        try feed(runtime.attentionMask, ones, shape: [1, ones.count])
        try session.run()
        return logits.floats
    }

    private func feed(_ name: String, _ values: [Int], shape: [Int]) throws {
        try session.bind(Tensor(.int64, shape: shape, holding: values), input: name)
    }
}
