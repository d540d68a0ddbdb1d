; What every kernel shares: a handler for XLA's foreign function interface, a queue of problems,
; helpers on XLA's own threads, and Ctrl-C. It runs without Python's lock.

; The structures of xla/ffi/api/c_api.h that are read here. A test compares them with that file.
%Buffers = type { i64, ptr, i64, ptr, ptr }  ; XLA_FFI_Args and XLA_FFI_Rets
%Frame = type { i64, ptr, ptr, ptr, i32, %Buffers, %Buffers, { i64, ptr, i64, ptr, ptr, ptr }, ptr }
%Buffer = type { i64, ptr, i32, ptr }
%Extension = type { i64, i32, ptr, ptr }
%Metadata = type { i64, i64, ptr, i32, i32, i32, i64 }
%Api = type { i64, ptr, { i64, ptr, i32, i32 }, ptr, [17 x ptr] }
%Call = type { i64, ptr, ptr, ptr, ptr }  ; the arguments of any function of the interface

; One call of a kernel. The pointers to its inputs and then its outputs follow it.
%Job = type {
  i64,  ; 0 the first problem that nobody has claimed
  i64,  ; 1 problems
  i64,  ; 2 problems in a claim
  i64,  ; 3 the most threads at work in the process
  i64,  ; 4 lanes
  i64,  ; 5 bytes of scratch memory
  ptr,  ; 6 the kernel
  ptr,  ; 7 the outputs
  ptr,  ; 8 XLA's functions
  ptr,  ; 9 the future that ends the call
  i32,  ; 10 workers that the call waits for
  i32,  ; 11 threads that may still read this structure
  i32,  ; 12 presses of Ctrl-C before the call
  i32,  ; 13 the code of an error
  i32   ; 14 the presses that have been judged harmless
}
%Worker = type { ptr, i64, i64, ptr }  ; the job; its next problem, and its last; XLA's context

@working = internal global i64 0
@presses = internal global i32 0
@cancelled = private constant [36 x i8] c"trjax: the solve was interrupted.\00\00\00"
@exhausted = private constant [36 x i8] c"trjax: no memory for a solve.\00\00\00\00\00\00\00"

declare ptr @PyMem_RawCalloc(i64, i64)
declare ptr @PyMem_RawMalloc(i64)
declare void @PyMem_RawFree(ptr)
declare ptr @PyOS_getsig(i32)
declare ptr @PyOS_setsig(i32, ptr)
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyObject_CallNoArgs(ptr)
declare void @Py_DecRef(ptr)
declare i32 @PyErr_CheckSignals()
declare void @PyEval_SetTrace(ptr, ptr)
; Python's handler of signals in C; a function that gives its handler in Python; the usual one;
; and a function that makes Python handle signals at its next exception (see interrupts.py).
@python = global [4 x ptr] zeroinitializer

define i32 @tracer(ptr %object, ptr %frame, i32 %event, ptr %argument) {
  call void @PyEval_SetTrace(ptr null, ptr null)
  %failed = call i32 @PyErr_CheckSignals()
  ret i32 %failed
}

define internal ptr @python_part(i64 %k) {
  %place = getelementptr ptr, ptr @python, i64 %k
  %part = load ptr, ptr %place
  ret ptr %part
}

; Only the address of the result is of use.
define internal ptr @call_python(i64 %k) {
  %lock = call i32 @PyGILState_Ensure()
  %function = call ptr @python_part(i64 %k)
  %result = call ptr @PyObject_CallNoArgs(ptr %function)
  call void @Py_DecRef(ptr %result)
  call void @PyGILState_Release(i32 %lock)
  ret ptr %result
}

; Call function number k of the interface with up to three arguments, which it may change.
define internal ptr @xla(ptr %api, i64 %k, ptr %call, ptr %a, ptr %b, ptr %c) {
  %size = getelementptr [17 x i8], ptr @sizes, i64 0, i64 %k
  %short = load i8, ptr %size
  %bytes = zext i8 %short to i64
  %c0 = insertvalue %Call zeroinitializer, i64 %bytes, 0
  %c1 = insertvalue %Call %c0, ptr %a, 2
  %c2 = insertvalue %Call %c1, ptr %b, 3
  %c3 = insertvalue %Call %c2, ptr %c, 4
  store %Call %c3, ptr %call
  %place = getelementptr %Api, ptr %api, i64 0, i32 4, i64 %k
  %function = load ptr, ptr %place
  %result = call ptr %function(ptr %call)
  ret ptr %result
}
; 0 Error_Create, 2 Error_Destroy, 11 ThreadPool_Schedule, 12 ThreadPool_NumThreads,
; 13 Future_Create, 14 Future_SetAvailable, 15 Future_SetError
@sizes = private constant [17 x i8] [i8 28, i8 0, i8 24, i8 0, i8 0, i8 0, i8 0, i8 0, i8 0,
  i8 0, i8 0, i8 40, i8 32, i8 24, i8 24, i8 32, i8 0]

define internal ptr @error(ptr %api, i32 %code) {
  %call = alloca %Call
  %interrupted = icmp eq i32 %code, 1
  %text = select i1 %interrupted, ptr @cancelled, ptr @exhausted
  %argument = inttoptr i32 %code to ptr
  %error = call ptr @xla(ptr %api, i64 0, ptr %call, ptr %text, ptr %argument, ptr null)
  ret ptr %error
}

define internal void @on_interrupt(i32 %signal) {
  atomicrmw add ptr @presses, i32 1 seq_cst
  %handler = call ptr @python_part(i64 0)
  call void %handler(i32 %signal)
  ret void
}

; Python only notes a signal, for its main thread to find. So count them on the way there.
define internal void @listen() {
  %current = call ptr @PyOS_getsig(i32 2)
  %python = call ptr @python_part(i64 0)
  %is_python = icmp eq ptr %current, %python
  %exists = icmp ne ptr %python, null
  %join = and i1 %is_python, %exists
  br i1 %join, label %set, label %end
set:
  call ptr @PyOS_setsig(i32 2, ptr @on_interrupt)
  br label %end
end:
  ret void
}

; After a press. A program with a handler of its own may want this result, unless it is asked twice.
define internal i1 @may_go_on(ptr %worker) {
  %job = load ptr, ptr %worker
  %now = load atomic i32, ptr @presses seq_cst, align 4
  %judged_at = getelementptr %Job, ptr %job, i64 0, i32 14
  %judged = load atomic i32, ptr %judged_at seq_cst, align 4
  %known = icmp eq i32 %now, %judged
  br i1 %known, label %go, label %ask
ask:
  %handler = call ptr @call_python(i64 1)
  %usual = call ptr @python_part(i64 2)
  %is_usual = icmp eq ptr %handler, %usual
  %before_at = getelementptr %Job, ptr %job, i64 0, i32 12
  %before = load i32, ptr %before_at
  %count = sub i32 %now, %before
  %twice = icmp ugt i32 %count, 1
  %stops = or i1 %is_usual, %twice
  br i1 %stops, label %stop, label %note
note:
  store atomic i32 %now, ptr %judged_at seq_cst, align 4
  br label %go
go:
  ret i1 true
stop:
  call ptr @call_python(i64 3)
  %code_at = getelementptr %Job, ptr %job, i64 0, i32 13
  store atomic i32 1, ptr %code_at seq_cst, align 4
  ret i1 false
}

; Start one helper, if there is a core for it.
define internal void @recruit(ptr %job, ptr %context) {
  %call = alloca %Call
  %most_at = getelementptr %Job, ptr %job, i64 0, i32 3
  %most = load i64, ptr %most_at
  br label %look
look:
  %busy = load atomic i64, ptr @working seq_cst, align 8
  %room = icmp slt i64 %busy, %most
  br i1 %room, label %start, label %end
start:
  atomicrmw add ptr @working, i64 1 seq_cst
  %readers = getelementptr %Job, ptr %job, i64 0, i32 11
  atomicrmw add ptr %readers, i32 1 seq_cst
  %api_at = getelementptr %Job, ptr %job, i64 0, i32 8
  %api = load ptr, ptr %api_at
  call ptr @xla(ptr %api, i64 11, ptr %call, ptr %context, ptr @help, ptr %job)
  br label %end
end:
  ret void
}

; The worker's next problem, or -1. The calling thread recruits helpers as cores come free, and a
; helper retires when other calls have brought too many threads to work.
define internal i64 @claim(ptr %worker) {
entry:
  %state = load %Worker, ptr %worker
  %job = extractvalue %Worker %state, 0
  %next = extractvalue %Worker %state, 1
  %last = extractvalue %Worker %state, 2
  %context = extractvalue %Worker %state, 3
  %next_at = getelementptr %Worker, ptr %worker, i64 0, i32 1
  %last_at = getelementptr %Worker, ptr %worker, i64 0, i32 2
  %has_one = icmp slt i64 %next, %last
  br i1 %has_one, label %give, label %look
look:
  %total_at = getelementptr %Job, ptr %job, i64 0, i32 1
  %total = load i64, ptr %total_at
  %most_at = getelementptr %Job, ptr %job, i64 0, i32 3
  %most = load i64, ptr %most_at
  %busy = load atomic i64, ptr @working monotonic, align 8
  %crowded = icmp sgt i64 %busy, %most
  %helps = icmp eq ptr %context, null
  %retires = and i1 %crowded, %helps
  %drained = icmp eq i64 %last, %total
  %stops = or i1 %retires, %drained
  br i1 %stops, label %none, label %take
take:
  %count_at = getelementptr %Job, ptr %job, i64 0, i32 2
  %count = load i64, ptr %count_at
  %first = atomicrmw add ptr %job, i64 %count monotonic
  %beyond = add i64 %first, %count
  %end = call i64 @llvm.smin.i64(i64 %beyond, i64 %total)
  store i64 %end, ptr %last_at
  store i64 %first, ptr %next_at
  %some = icmp slt i64 %first, %total
  br i1 %some, label %taken, label %none
taken:
  %lanes_at = getelementptr %Job, ptr %job, i64 0, i32 4
  %lanes = load i64, ptr %lanes_at
  %left = sub i64 %total, %first
  %plenty = icmp sgt i64 %left, %lanes
  %leads = xor i1 %helps, true
  %recruits = and i1 %plenty, %leads
  br i1 %recruits, label %call, label %give
call:
  call void @recruit(ptr %job, ptr %context)
  br label %give
give:
  %problem = phi i64 [%next, %entry], [%first, %taken], [%first, %call]
  %following = add i64 %problem, 1
  store i64 %following, ptr %next_at
  ret i64 %problem
none:
  ret i64 -1
}

; Solve problems until none is left. The last worker to finish ends the call.
define internal void @serve(ptr %job, ptr %context) {
  %worker = alloca %Worker
  %call = alloca %Call
  %w0 = insertvalue %Worker zeroinitializer, ptr %job, 0
  %w1 = insertvalue %Worker %w0, ptr %context, 3
  store %Worker %w1, ptr %worker
  %code_at = getelementptr %Job, ptr %job, i64 0, i32 13
  %bytes_at = getelementptr %Job, ptr %job, i64 0, i32 5
  %bytes = load i64, ptr %bytes_at
  %padded = add i64 %bytes, 64
  ; Not cleared: much of it belongs to branches that may never be taken.
  %memory = call ptr @PyMem_RawMalloc(i64 %padded)
  %failed = icmp eq ptr %memory, null
  br i1 %failed, label %fail, label %work
fail:
  store atomic i32 8, ptr %code_at seq_cst, align 4
  br label %leave
work:
  %inside = getelementptr i8, ptr %memory, i64 63
  %scratch = call ptr @llvm.ptrmask.p0.i64(ptr %inside, i64 -64)
  %inputs = getelementptr %Job, ptr %job, i64 1
  %outputs_at = getelementptr %Job, ptr %job, i64 0, i32 7
  %outputs = load ptr, ptr %outputs_at
  %before_at = getelementptr %Job, ptr %job, i64 0, i32 12
  %before = load i32, ptr %before_at
  %kernel_at = getelementptr %Job, ptr %job, i64 0, i32 6
  %kernel = load ptr, ptr %kernel_at
  %mode = call i64 @flush_subnormals()
  call void %kernel(ptr %worker, ptr %scratch, ptr %inputs, ptr %outputs, ptr @claim, ptr @presses,
    i32 %before, ptr @may_go_on)
  call void @restore_mode(i64 %mode)
  call void @PyMem_RawFree(ptr %memory)
  br label %leave
leave:
  atomicrmw sub ptr @working, i64 1 seq_cst
  %waited_at = getelementptr %Job, ptr %job, i64 0, i32 10
  %waited = atomicrmw sub ptr %waited_at, i32 1 seq_cst
  %is_last = icmp eq i32 %waited, 1
  br i1 %is_last, label %finish, label %end
finish:
  %api_at = getelementptr %Job, ptr %job, i64 0, i32 8
  %api = load ptr, ptr %api_at
  %future_at = getelementptr %Job, ptr %job, i64 0, i32 9
  %future = load ptr, ptr %future_at
  %code = load atomic i32, ptr %code_at seq_cst, align 4
  %fine = icmp eq i32 %code, 0
  br i1 %fine, label %succeed, label %report
succeed:
  call ptr @xla(ptr %api, i64 14, ptr %call, ptr %future, ptr null, ptr null)
  br label %end
report:
  %error = call ptr @error(ptr %api, i32 %code)
  call ptr @xla(ptr %api, i64 15, ptr %call, ptr %future, ptr %error, ptr null)
  br label %end
end:
  ret void
}

define internal void @release(ptr %job) {
  %readers_at = getelementptr %Job, ptr %job, i64 0, i32 11
  %readers = atomicrmw sub ptr %readers_at, i32 1 seq_cst
  %is_last = icmp eq i32 %readers, 1
  br i1 %is_last, label %free, label %end
free:
  call void @PyMem_RawFree(ptr %job)
  br label %end
end:
  ret void
}

; A helper joins only a call that has not ended, so that none waits for a thread to wake.
define internal void @help(ptr %job) {
  %waited_at = getelementptr %Job, ptr %job, i64 0, i32 10
  br label %look
look:
  %waited = load atomic i32, ptr %waited_at seq_cst, align 4
  %ended = icmp eq i32 %waited, 0
  br i1 %ended, label %late, label %join
join:
  %more = add i32 %waited, 1
  %exchange = cmpxchg ptr %waited_at, i32 %waited, i32 %more seq_cst seq_cst
  %joined = extractvalue { i32, i1 } %exchange, 1
  br i1 %joined, label %work, label %look
work:
  call void @serve(ptr %job, ptr null)
  br label %end
late:
  atomicrmw sub ptr @working, i64 1 seq_cst
  br label %end
end:
  call void @release(ptr %job)
  ret void
}

; Copy the addresses of the buffers' data, and return the place after them.
define internal ptr @addresses(ptr %buffers, ptr %target) {
entry:
  %all = load %Buffers, ptr %buffers
  %count = extractvalue %Buffers %all, 2
  %list = extractvalue %Buffers %all, 4
  br label %copy
copy:
  %k = phi i64 [0, %entry], [%following, %copy]
  %buffer_at = getelementptr ptr, ptr %list, i64 %k
  %buffer = load ptr, ptr %buffer_at
  %data_at = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %data_at
  %place = getelementptr ptr, ptr %target, i64 %k
  store ptr %data, ptr %place
  %following = add i64 %k, 1
  %done = icmp eq i64 %following, %count
  br i1 %done, label %end, label %copy
end:
  %after = getelementptr ptr, ptr %target, i64 %count
  ret ptr %after
}

; The size of XLA's pool, or one if it has none.
define internal i64 @threads(ptr %api, ptr %context) {
  %call = alloca %Call
  %count_at = alloca i64
  %error = call ptr @xla(ptr %api, i64 12, ptr %call, ptr %context, ptr %count_at, ptr null)
  %fine = icmp eq ptr %error, null
  br i1 %fine, label %read, label %alone
read:
  %count = load i64, ptr %count_at
  ret i64 %count
alone:
  call ptr @xla(ptr %api, i64 2, ptr %call, ptr %error, ptr null, ptr null)
  ret i64 0
}

define ptr @trjax_handle(ptr %frame, ptr %kernel, i64 %bytes, i64 %lanes) {
  %call = alloca %Call
  %whole = load %Frame, ptr %frame
  %extension = extractvalue %Frame %whole, 1
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %inspect, label %allocate
inspect:
  %type_at = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %type = load i32, ptr %type_at
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %describe, label %allocate
describe:  ; XLA asks for the version of the interface, 0.3
  %metadata_at = getelementptr %Extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %metadata_at
  %size = load i64, ptr %metadata
  %answer = insertvalue %Metadata { i64 0, i64 24, ptr null, i32 0, i32 3, i32 0, i64 0 }, i64 %size, 0
  store %Metadata %answer, ptr %metadata
  ret ptr null
allocate:
  %api = extractvalue %Frame %whole, 2
  %context = extractvalue %Frame %whole, 3
  %input_count = extractvalue %Frame %whole, 5, 2
  %output_count = extractvalue %Frame %whole, 6, 2
  %count = add i64 %input_count, %output_count
  %words = add i64 %count, 16
  %job = call ptr @PyMem_RawCalloc(i64 %words, i64 8)
  %failed = icmp eq ptr %job, null
  br i1 %failed, label %fail, label %fill
fail:
  %error = call ptr @error(ptr %api, i32 8)
  ret ptr %error
fill:
  call void @listen()
  %inputs = getelementptr %Job, ptr %job, i64 1
  %arguments = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %outputs = call ptr @addresses(ptr %arguments, ptr %inputs)
  %results = getelementptr %Frame, ptr %frame, i64 0, i32 6
  call ptr @addresses(ptr %results, ptr %outputs)
  %settings_at = load ptr, ptr %inputs
  %settings = load [2 x i64], ptr %settings_at, align 4
  %total = extractvalue [2 x i64] %settings, 0
  %allowed = extractvalue [2 x i64] %settings, 1
  %pool = call i64 @threads(ptr %api, ptr %context)
  %fewer = call i64 @llvm.smin.i64(i64 %pool, i64 %allowed)
  %most = call i64 @llvm.smax.i64(i64 %fewer, i64 1)
  ; Claims are small enough to end together, and large enough to share few cache lines.
  %claims = mul i64 %most, 64
  %share = udiv i64 %total, %claims
  %capped = call i64 @llvm.smin.i64(i64 %share, i64 64)
  %claimed = call i64 @llvm.smax.i64(i64 %capped, i64 1)
  call ptr @xla(ptr %api, i64 13, ptr %call, ptr null, ptr null, ptr null)
  %created = getelementptr %Call, ptr %call, i64 0, i32 2
  %future = load ptr, ptr %created
  %future_at = getelementptr %Frame, ptr %frame, i64 0, i32 8
  store ptr %future, ptr %future_at
  %presses = load atomic i32, ptr @presses seq_cst, align 4
  %j1 = insertvalue %Job zeroinitializer, i64 %total, 1
  %j2 = insertvalue %Job %j1, i64 %claimed, 2
  %j3 = insertvalue %Job %j2, i64 %most, 3
  %j4 = insertvalue %Job %j3, i64 %lanes, 4
  %j5 = insertvalue %Job %j4, i64 %bytes, 5
  %j6 = insertvalue %Job %j5, ptr %kernel, 6
  %j7 = insertvalue %Job %j6, ptr %outputs, 7
  %j8 = insertvalue %Job %j7, ptr %api, 8
  %j9 = insertvalue %Job %j8, ptr %future, 9
  %j10 = insertvalue %Job %j9, i32 1, 10
  %j11 = insertvalue %Job %j10, i32 1, 11
  %j12 = insertvalue %Job %j11, i32 %presses, 12
  %j14 = insertvalue %Job %j12, i32 %presses, 14
  store %Job %j14, ptr %job
  atomicrmw add ptr @working, i64 1 seq_cst
  call void @serve(ptr %job, ptr %context)
  call void @release(ptr %job)
  ret ptr null
}
