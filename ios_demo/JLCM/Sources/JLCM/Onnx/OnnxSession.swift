import CJLCM
import Foundation

private let ort: OrtApi = OrtGetApiBase().pointee.GetApi(UInt32(ORT_API_VERSION))!.pointee

private func check(_ status: OpaquePointer?) throws {
    guard let status else { return }
    defer { ort.ReleaseStatus(status) }
    let cause = String(cString: ort.GetErrorMessage(status)!)
    throw ChatError("ONNX Runtime failed (\(cause)). Check the bundle with jlcm validate.")
}

/// The runtime's view of a tensor, whose memory it does not own.
private final class OnnxValue {
    private(set) var value: OpaquePointer?
    private let tensor: Tensor

    init(_ tensor: Tensor) throws {
        self.tensor = tensor
        let element =
            switch tensor.type {
            case .float32: ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT
            case .float16: ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT16
            case .int8: ONNX_TENSOR_ELEMENT_DATA_TYPE_INT8
            case .uint8: ONNX_TENSOR_ELEMENT_DATA_TYPE_UINT8
            case .int32: ONNX_TENSOR_ELEMENT_DATA_TYPE_INT32
            case .int64: ONNX_TENSOR_ELEMENT_DATA_TYPE_INT64
            }
        var memory: OpaquePointer?
        try check(ort.CreateCpuMemoryInfo(OrtDeviceAllocator, OrtMemTypeDefault, &memory))
        defer { ort.ReleaseMemoryInfo(memory) }
        let shape = tensor.shape.map { Int64($0) }
        try check(
            ort.CreateTensorWithDataAsOrtValue(
                memory, tensor.bytes.baseAddress, tensor.bytes.count, shape, shape.count, element,
                &value))
    }

    deinit {
        ort.ReleaseValue(value)
    }
}

/// A model in ONNX Runtime with jlcm's operators. A tensor stays bound until it is replaced.
final class OnnxSession {
    static var version: String { String(cString: OrtGetApiBase().pointee.GetVersionString()!) }

    private var environment: OpaquePointer?
    private var session: OpaquePointer?
    private var binding: OpaquePointer?
    private var bound: [String: OnnxValue] = [:]

    /// Given a path, the runtime maps the weights from the data file beside it.
    init(model: URL, threads: Int) throws {
        setenv("ORT_DISABLE_TELEMETRY", "1", 1)  // The runtime reads this once, as it starts.
        try check(ort.CreateEnv(ORT_LOGGING_LEVEL_WARNING, "jlcm", &environment))
        var options: OpaquePointer?
        try check(ort.CreateSessionOptions(&options))
        defer { ort.ReleaseSessionOptions(options) }
        // A pattern is kept for every length of input, each with a block of its own.
        try check(ort.DisableMemPattern(options))
        // Packing would copy any dense matrix out of the mapped file.
        try check(ort.AddSessionConfigEntry(options, "session.disable_prepacking", "1"))
        try check(ort.SetIntraOpNumThreads(options, Int32(threads)))
        // The kernel cannot ask the runtime how large its pool is. It reads this as it registers.
        try check(ort.AddSessionConfigEntry(options, "jlcm.threads", String(threads)))
        try check(RegisterCustomOps(options, OrtGetApiBase()))
        try check(ort.CreateSession(environment, model.path, options, &session))
        try check(ort.CreateIoBinding(session, &binding))
    }

    deinit {
        ort.ReleaseIoBinding(binding)
        ort.ReleaseSession(session)
        ort.ReleaseEnv(environment)
    }

    func bind(_ tensor: Tensor, input: String? = nil, output: String? = nil) throws {
        let view = try OnnxValue(tensor)
        if let input {
            try check(ort.BindInput(binding, input, view.value))
            bound[input] = view
        }
        if let output {
            try check(ort.BindOutput(binding, output, view.value))
            bound[output] = view
        }
    }

    func run() throws {
        try check(ort.RunWithBinding(session, nil, binding))
    }
}
